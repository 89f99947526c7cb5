"""Each subject's log-likelihood, and leave-one-out cross-validation."""
