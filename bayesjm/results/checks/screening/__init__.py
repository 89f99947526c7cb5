"""The quick tests that every fit runs, for departures that an option of the model would remedy."""
