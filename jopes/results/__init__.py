"""What the samplers return: listings, statuses, labels and exports."""
