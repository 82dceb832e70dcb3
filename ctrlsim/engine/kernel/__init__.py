"""A whole run as plain arithmetic on numbers, which machine code and C are made from."""
