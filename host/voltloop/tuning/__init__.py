"""Settings for a feeder: where inverters go, what they can reach, and which step size to use."""
