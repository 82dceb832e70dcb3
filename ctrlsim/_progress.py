"""A progress bar that shows on a terminal and stays silent elsewhere."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    label: str, total: float | None, show: bool | None = None
) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the amount done so far.

    The bar goes to standard error: always if ``show`` is true, and on a terminal if it is None.
    """
    if show is None:
        show = sys.stderr is not None and sys.stderr.isatty()
    if not show:
        yield lambda done: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(escape(label), total=total)
        yield lambda done: bar.update(task, completed=done)
