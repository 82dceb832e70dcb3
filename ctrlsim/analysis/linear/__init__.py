"""Linear models of plants and diagrams."""
