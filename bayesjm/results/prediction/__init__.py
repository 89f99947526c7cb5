"""Predictions and replicates from a fit."""
