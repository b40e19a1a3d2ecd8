"""Hot loops as PyTensor Ops with C code, each with a NumPy reference."""
