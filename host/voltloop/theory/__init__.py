"""What the paper proves, in floating point: step-size bounds, the optimum, the laws."""
