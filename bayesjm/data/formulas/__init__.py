"""Covariate formulas, and the matrices that they give."""
