"""The layered queueing model: its description, and the addresses of its numbers."""
