"""Figures. Nothing here imports matplotlib until a figure is asked for."""

from ctrlsim.plot.style import COLOURS, figure

__all__ = ["COLOURS", "figure"]
