"""Logs: recorded signals, from the files that people and tools save."""
