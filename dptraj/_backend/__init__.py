"""Every workaround for XLA and every use of a JAX internal: all that a new JAX could break.

Each stands for something plain, and falls back to it if JAX no longer has what it needs. Nothing
here knows of trajectories.
"""
