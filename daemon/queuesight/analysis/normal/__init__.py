"""The long memory of a service, and what is learned from it: its normal costs, habits and scatter."""
