"""Request logs as their tools write them."""
