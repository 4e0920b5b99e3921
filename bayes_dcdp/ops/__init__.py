"""PyTensor ops around the compiled kernels."""
