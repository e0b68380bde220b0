"""How much room is left, what gives first, and how many replicas would do."""
