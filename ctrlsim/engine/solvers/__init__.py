"""Solvers for the continuous states, one a file."""
