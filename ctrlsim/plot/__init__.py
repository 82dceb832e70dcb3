"""Figures. Nothing here imports matplotlib until a figure is asked for."""
