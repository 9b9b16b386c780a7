"""The voltloop host: a feeder emulator and test rig for Volt/VAR boards."""
