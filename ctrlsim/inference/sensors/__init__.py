"""Output feedback: a controller of a few states, on a few sensors. See docs/sensors.md."""
