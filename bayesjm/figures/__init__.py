"""Matplotlib figures, by topic; `bayesjm.plots` is their public face."""
