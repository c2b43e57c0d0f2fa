"""The paper's planner: minimise its cost with L-BFGS, check, split what offends, and repeat."""
