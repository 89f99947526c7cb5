"""From the trajectories' and subjects' tables to checked arrays."""
