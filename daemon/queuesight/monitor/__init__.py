"""One service's step from a window to a report, with its settings and its state."""
