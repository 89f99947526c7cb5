"""The event's law, which all that needs a hazard or a survival curve asks."""
