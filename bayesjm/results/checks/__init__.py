"""Ways to ask whether a fitted model describes its data."""
