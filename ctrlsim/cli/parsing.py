"""The parser of the command line, and what it says about a mistake."""

from __future__ import annotations

import argparse
import difflib
import re
from collections.abc import Sequence
from typing import Any, NoReturn, TypeAlias

from ctrlsim.errors import InputError


class Parser(argparse.ArgumentParser):
    """Raises `InputError`, suggests the flag that was meant, and takes ``--x-ss -1,0.5``."""

    def error(self, message: str) -> NoReturn:
        """Refuse the command line."""
        raise InputError(f"{message}\nSee: {self.prog} --help")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Parse all words. A subcommand refuses its own leftovers, since it knows its flags."""
        parsed, left = super().parse_known_args(_joined(args), namespace)
        if left:
            self.error(f"unrecognized arguments: {' '.join(left)}{self._hint(left[0])}")
        return parsed, left

    def _hint(self, word: str) -> str:
        if not word.startswith("-"):
            return "\nA value follows its flag, and a list has commas but no spaces, as in a,b."
        flags = {flag.lower(): flag for flag in re.findall(r"--[\w-]+", self.format_help())}
        word = word.partition("=")[0].lower()
        nearest = difflib.get_close_matches(word, flags, 3, 0.7)
        nearest.sort(key=lambda flag: not word.startswith(flag))
        return f"\nDid you mean {flags[nearest[0]]}?" if nearest else ""


def _joined(words: Sequence[str]) -> list[str]:
    """Tie ``-1,0.5`` or ``-1e-3`` to the flag before it: argparse would take it for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and re.match(r"-\.?\d", word) and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


Commands: TypeAlias = "argparse._SubParsersAction[Parser]"
"""What a subcommand adds its parser to."""
