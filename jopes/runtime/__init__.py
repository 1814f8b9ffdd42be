"""How work runs: compiling, rounded sizes, tiles, threads and devices. It knows no physics."""
