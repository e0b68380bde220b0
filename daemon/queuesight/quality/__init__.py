"""Whether the readings, and the model, can be believed."""
