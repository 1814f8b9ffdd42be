"""Ways to draw outcomes. They know distributions, and no network type."""
