"""How large a file may be. Past these limits a reader refuses before it allocates."""

from ctrlsim.errors import FileError

MAX_BYTES = 4 * 2**30
"""A binary file's contents, unpacked."""
MAX_TEXT_BYTES = 2**30
"""A text log."""
MAX_STATES = 20_000_000
MAX_ENTRIES = 500_000_000
"""Any one matrix that must be dense: B, a sparse vector, or a log's samples."""
MAX_SIGNALS = 1_000_000
"""The columns of a log."""
MAX_VARIABLES = 100_000
MAX_DEPTH = 32
"""Structs within structs."""


def check_limit(amount: int, limit: int, unit: str, where: object) -> None:
    """Refuse ``where`` if it has more than ``limit`` of something."""
    if amount > limit:
        raise FileError(
            f"{where} is too large: it has {amount:,} {unit}, and the limit is {limit:,}. "
            "Save only what is needed, or load it yourself and pass the arrays."
        )
