"""Eigenvalues of open and closed loops, at any size."""
