"""The parts of the model, each with its own parameters."""
