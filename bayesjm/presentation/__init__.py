"""Figures, the report, model files and the command line."""
