"""Replicate a design, and judge methods against its truth."""
