"""The published model files: found in ``CTRLSIM_DATA``, in the cache, or downloaded."""

from __future__ import annotations

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

from ctrlsim.errors import FileError


class Published(NamedTuple):
    """A file at a pinned commit, with the generated plant that can stand in for it."""

    name: str
    folder_url: str
    sha256: str
    stand_in: str


_GITHUB = "https://raw.githubusercontent.com"
BIPS = Published(
    "bips98_606.mat",
    f"{_GITHUB}/mpimd-csc/mmess/7d61f2120e21acc0c0896bd71262b811d312e76b/DEMOS/models/BIPS/",
    "c2f08e3e106258c9c5f85ef6cf3a248d42ed41e7b18d74760ec3b6cea960ed3d",
    "swing_network",
)
WAKE = Published(
    "cylinderwake__mats_NV5812_Re1.mat",
    f"{_GITHUB}/highlando/nse_quadform_mats/d330483371efd92f0ec597595936f617cf967a15/data/",
    "796ec26c3ff21cd4450f1de98762c1e989615e058e42081377adbb6c4ca9bf25",
    "cylinder_wake_fem",
)
COARSE_WAKE = Published(
    "cylinderwake_TH__mats_NV3022_Re1.mat",
    f"{_GITHUB}/highlando/nse_quadform_mats/6c2160cba66e73aa5b838ff0f4d8d1012e05e298/data/",
    "41b18ae58026f5e325d0c88bdb3608eca8fa53f240720735ac76ef7f71f6f283",
    "cylinder_wake_fem",
)


def cache_folder() -> Path:
    """Return where downloads are kept: ``CTRLSIM_CACHE``, or the user's cache folder."""
    if folder := os.environ.get("CTRLSIM_CACHE"):
        return Path(folder).expanduser()
    import pooch

    return Path(pooch.os_cache("ctrlsim"))


def find(file: Published) -> Path | None:
    """Return the path of an intact local copy, or None. This never downloads."""
    folder = os.environ.get("CTRLSIM_DATA")
    if folder and (path := Path(folder).expanduser() / file.name).is_file():
        # The user's own copy is never replaced, nor silently passed over.
        if not _intact(path, file):
            raise FileError(
                f"{path} is damaged or is another file: its SHA-256 is not {file.sha256}. "
                f"Replace it with {file.folder_url}{file.name}, or remove it."
            )
        return path
    path = cache_folder() / file.name
    return path if path.is_file() and _intact(path, file) else None


def fetch(file: Published) -> Path:
    """Return the path of an intact copy, downloading one if there is none."""
    if (path := find(file)) is not None:
        return path
    url, cache = file.folder_url + file.name, cache_folder()
    if os.environ.get("CTRLSIM_OFFLINE", "") not in ("", "0"):
        problem = "CTRLSIM_OFFLINE forbids the download"
    else:
        import pooch

        try:
            downloader = pooch.HTTPDownloader(timeout=20)
            return Path(pooch.retrieve(url, file.sha256, file.name, cache, downloader=downloader))
        except ValueError:
            problem = "the download had the wrong SHA-256, and was discarded"
        except OSError as error:
            status = getattr(getattr(error, "response", None), "status_code", None)
            cause = f"HTTP status {status}" if status else error.strerror or type(error).__name__
            problem = f"the download failed ({cause})"
    folder = os.environ.get("CTRLSIM_DATA")
    where = f"{folder} (CTRLSIM_DATA)" if folder else "a folder that you name in CTRLSIM_DATA"
    raise FileError(
        f"No intact {file.name} was found, and {problem}. Get it from {url} and put it in "
        f"{where} or in {cache}. The generated plant {file.stand_in} needs no file."
    )


def _intact(path: Path, file: Published) -> bool:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest() == file.sha256
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}.") from error
