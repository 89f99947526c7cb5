"""What a paper needs from a fit: tables, figures and a methods section."""
