"""The flags that say where work runs: in this process, in local processes, or on a Dask cluster."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from ctrlsim.errors import InputError


def add_executor_arguments(
    parser: argparse.ArgumentParser, work: str = "the runs", default: int | None = None
) -> None:
    """Add ``--workers`` and ``--scheduler``. By default there is a process for each core."""
    group = parser.add_argument_group("scaling out").add_mutually_exclusive_group()
    group.add_argument(
        "--workers",
        type=int,
        default=default,
        metavar="N",
        help=f"share {work} among N local processes (default: {default or 'one a core'})",
    )
    group.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help=f"send {work} to the Dask cluster at ADDRESS, as in tcp://127.0.0.1:8786",
    )


@contextmanager
def executor_from(args: argparse.Namespace) -> Iterator[Executor]:
    """Yield the executor that the flags ask for. With one worker, work stays in this process."""
    from ctrlsim._checks import as_count, optional_import
    from ctrlsim._parallel import local_executor, send_by_value
    from ctrlsim.cli.scripts import scripts

    if args.scheduler is None:
        workers = None if args.workers is None else as_count(args.workers, "--workers", 1)
        # A worker imports a script by its name, unless another module had that name already.
        renamed = [script for script in scripts if script.__name__.startswith("_ctrlsim_")]
        with send_by_value(renamed), local_executor(workers) as executor:
            yield executor
        return
    distributed = optional_import("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(args.scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {args.scheduler}: {error}") from error
    with client, send_by_value(scripts):
        yield client.get_executor(pure=False)
