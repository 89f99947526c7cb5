"""Public import paths only; the code is in the modules that they name."""
