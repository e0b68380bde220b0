"""The stages of a step. Each takes the state, and returns the new one with what the stage found."""
