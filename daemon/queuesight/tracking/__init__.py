"""Recursive estimation of the hidden parameters: an iterated EKF, and an IMM made of several."""
