"""Feeder models, their file readers, and the plants that solve them. Knows nothing of boards."""
