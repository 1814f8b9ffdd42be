"""Tensors, their validation and their constructors."""
