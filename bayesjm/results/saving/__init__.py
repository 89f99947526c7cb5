"""A fit's file."""
