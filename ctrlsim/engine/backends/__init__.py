"""From a program to code that runs."""
