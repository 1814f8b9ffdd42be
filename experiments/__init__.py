"""Experiments, examples and benchmarks for jopes. They need its `experiments` extra."""
