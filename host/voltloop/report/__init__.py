"""Plots and pages, made from run records alone."""
