"""A simulated shop, for trying the daemon with nothing else installed."""
