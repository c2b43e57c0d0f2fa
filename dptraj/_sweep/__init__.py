"""Block-tridiagonal elimination. Nothing here knows of trajectories."""
