"""The three operations: tensors in, tensors out. A folder a kernel, a file a back end."""
