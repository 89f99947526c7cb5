"""What is settled before any method runs: components, the hazard's axis, and a pilot estimate."""
