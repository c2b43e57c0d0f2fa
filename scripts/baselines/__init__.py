"""Our own Python versions of the schemes that dptraj is measured against.

Each takes waypoints (M + 1, D), durations (M,) and the minimised derivative s, and returns the
coefficients (M, 2s, D) of the rest-to-rest curve. None uses any code of dptraj.

To be fair to them, none loops over the pieces in Python, each factorises once for all axes, and
each scales a piece to unit time, without which they would lose digits on long pieces.
"""
