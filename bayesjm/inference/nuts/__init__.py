"""Full Bayes."""
