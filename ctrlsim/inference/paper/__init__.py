"""Algorithms 1 to 3 of Werner and Peherstorfer (2025), and their baseline."""
