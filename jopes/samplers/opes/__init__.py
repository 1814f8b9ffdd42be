"""OPES: draw from the unexplored gaps only, so that no outcome comes twice.

`rounds` has the one round that every variant runs. `explore` runs it from the host, on a
`host_table` or a `device_table`. `Explorer` and the estimators run it under `jit`, on a `table`.
"""
