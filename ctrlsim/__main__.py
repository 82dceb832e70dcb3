"""Run the command as ``python -m ctrlsim``."""

import sys

from ctrlsim.cli import main

if __name__ == "__main__":
    sys.exit(main())
