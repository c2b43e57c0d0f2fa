"""Minimum-jerk and minimum-snap trajectories in JAX."""
