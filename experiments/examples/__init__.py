"""Short programs that use jopes. Run one with `python -m experiments.examples.NAME`."""
