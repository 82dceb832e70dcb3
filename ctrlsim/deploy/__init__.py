"""Take a diagram out of Python, as C or as an FMU."""

from ctrlsim.deploy.exporting import export

__all__ = ["export"]
