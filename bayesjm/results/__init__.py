"""What a fit says: summaries, predictions, checks and files."""
