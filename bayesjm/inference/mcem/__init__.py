"""Maximum likelihood: Monte Carlo EM, its quick approximations and the paper's comparators."""
