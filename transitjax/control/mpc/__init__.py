"""The rolling-horizon optimiser of Manasra and Toledo (2019)."""
