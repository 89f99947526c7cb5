"""Turn a PyTensor graph into machine code, through LLVM.

PyTensor builds and differentiates the model. Its own Numba back end compiles each of the gradient's
several hundred operations on its own, which takes minutes for this model, and then allocates an array
for each. This one fuses them into vectorised loops over one workspace, in seconds. It knows nothing of
the model, supports only the operations that the model uses, and is tested against PyTensor's results.
Where it fails, `fallback` turns to PyTensor's back end.
The entries of an index array are not checked, and must lie between 0 and the axis's length.
"""
