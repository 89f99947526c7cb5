"""The model as PyTensor and PyMC graphs."""
