"""``ctrlsim reproduce``: the paper's experiments."""
