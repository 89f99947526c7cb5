"""A reviewer's questions of a fit: its priors, its subjects, and the choices behind its model."""
