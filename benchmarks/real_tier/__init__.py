"""Queuesight on a real web tier on loopback."""
