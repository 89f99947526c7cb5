"""The model: its likelihood, priors and coordinates, and the PyMC graph built from them."""
