"""jopes against its targets, its peers and the hardware: `python -m experiments.benchmarks`."""
