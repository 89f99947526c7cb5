"""Spline bases for the trajectories and for the log hazard."""
