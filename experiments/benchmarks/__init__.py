"""jopes against its peers, plain code and the hardware: `python -m experiments.benchmarks`."""
