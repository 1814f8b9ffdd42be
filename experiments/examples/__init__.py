"""Two uses of gradients. Run one with `python -m experiments.examples.NAME`."""
