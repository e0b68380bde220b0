"""The simulated answer to a model, which shares no formula with the solver. `simulation.simulate` is the way in."""
