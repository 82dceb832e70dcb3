"""Gains from recorded data."""
