"""Numbers with error bars, from outcomes."""
