"""The lowest layer: each numerical job, written once."""
