"""Gains beside LQR."""
