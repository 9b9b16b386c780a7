"""Physical boards: find them, flash, deploy, configure and calibrate."""
