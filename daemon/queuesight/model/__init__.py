"""The layered queueing model: its description, its addresses, an analytic solver and a simulator."""
