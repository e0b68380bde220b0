"""The analytic answer to a model. `solution.solve` is the way in."""
