"""The parts of the speed benchmark. Each has ``run``, which measures, and ``report``, which tabulates."""
