"""Benchmark plants."""

from ctrlsim.library.heat import heat_flow

__all__ = ["heat_flow"]
