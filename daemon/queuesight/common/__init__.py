"""Small things that every part shares: errors, logs, arrays, units, windows and events."""
