"""Designs whose truth is known, and cohorts drawn from them."""
