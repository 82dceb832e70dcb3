"""Linear-quadratic control, at any size."""
