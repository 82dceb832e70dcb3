"""A run: its clocks, events, delays, edits and records."""
