"""Piecewise polynomials: `Trajectory`, `solve`, yaw and flatness."""
