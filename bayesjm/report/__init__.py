"""A fit's report, as one HTML page."""
