"""Independent jobs on local cores or a cluster, with checkpoints and progress bars."""
