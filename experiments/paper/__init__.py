"""The experiments of Ballarin, Silvi, Montangero and Jaschke (Quantum, 2025), done with jopes.

Each has `run(quick)`, which returns its numbers, and `draw(numbers)`, which returns its figure.
"""
