import pytest

import ctrlsim as cs
from ctrlsim.io.atomic import atomic_write, check_writable


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path):
    path = tmp_path / "gain.npz"
    path.write_bytes(b"old")

    def write():
        with atomic_write(path) as file:
            file.write(b"half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write()
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_link_and_the_permissions_survive(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.write_bytes(b"old")
    real.chmod(0o640)
    link.symlink_to(real)
    with atomic_write(link) as file:
        file.write(b"new")
    assert link.is_symlink()
    assert real.read_bytes() == b"new"
    assert real.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize(
    ("name", "cause"), [("no/gain.npz", "no folder"), (".", "is a folder"), ("x" * 300, "too long")]
)
def test_a_destination_that_cannot_be_written_is_found_beforehand(tmp_path, name, cause):
    with pytest.raises(cs.FileError, match=cause):
        check_writable(tmp_path / name)


def test_checking_a_destination_leaves_nothing_behind(tmp_path):
    check_writable(tmp_path / "gain.npz")
    assert not list(tmp_path.iterdir())
