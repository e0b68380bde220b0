"""From windows to one estimate: the measurement model, the baseline that is fitted to history, and the trackers."""
