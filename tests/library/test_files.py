"""Downloads, from a server on loopback only."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

import ctrlsim as cs
from ctrlsim import library
from ctrlsim.library import files

CONTENT = b"a model" * 1000


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        if self.server.content is None:
            return self.send_error(404)
        self.send_response(200)
        self.send_header("Content-Length", str(len(self.server.content) + self.server.withheld))
        self.end_headers()
        self.wfile.write(self.server.content)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.delenv("CTRLSIM_DATA", raising=False)
    monkeypatch.delenv("CTRLSIM_OFFLINE", raising=False)
    monkeypatch.setenv("CTRLSIM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.content, server.requests, server.withheld = CONTENT, 0, 0
        server.url = f"http://127.0.0.1:{server.server_port}/"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def file(server):
    return files.Published("model.mat", server.url, hashlib.sha256(CONTENT).hexdigest(), "other")


def test_a_file_is_downloaded_once(server, file):
    assert files.find(file) is None
    assert files.fetch(file).read_bytes() == CONTENT
    assert files.fetch(file) == files.find(file)
    assert server.requests == 1


@pytest.mark.parametrize(
    ("content", "withheld", "cause"),
    [(b"corrupt", 0, "wrong SHA-256"), (None, 0, "404"), (CONTENT[:50], 99, "failed|wrong SHA")],
    ids=["corrupt", "missing", "cut short"],
)
def test_a_failed_download_keeps_nothing_and_says_what_to_do(
    server, file, content, withheld, cause
):
    server.content, server.withheld = content, withheld
    with pytest.raises(cs.FileError, match=cause) as error:
        files.fetch(file)
    for advice in (server.url + "model.mat", "CTRLSIM_DATA", "other needs no file"):
        assert advice in str(error.value)
    assert not list(files.cache_folder().glob("*"))


def test_a_damaged_cache_is_replaced(file):
    files.fetch(file).write_bytes(b"damaged")
    assert files.fetch(file).read_bytes() == CONTENT


def test_the_users_folder_comes_first_and_is_never_overwritten(server, file, tmp_path, monkeypatch):
    monkeypatch.setenv("CTRLSIM_DATA", str(tmp_path))
    (own := tmp_path / "model.mat").write_bytes(CONTENT)
    assert files.fetch(file) == own
    own.write_bytes(b"damaged")
    with pytest.raises(cs.FileError, match="damaged or is another file"):
        files.fetch(file)
    assert (own.read_bytes(), server.requests) == (b"damaged", 0)


def test_offline_nothing_is_requested(server, file, monkeypatch):
    monkeypatch.setenv("CTRLSIM_OFFLINE", "1")
    with pytest.raises(cs.FileError, match="CTRLSIM_OFFLINE"):
        files.fetch(file)
    assert server.requests == 0


def test_a_cache_that_cannot_be_made_is_an_error(file, tmp_path):
    (tmp_path / "cache").write_text("a file is in the way")
    with pytest.raises(cs.FileError, match="CTRLSIM_DATA"):
        files.fetch(file)


@pytest.fixture
def bips(data_file):
    return data_file(files.BIPS.name).read_bytes()


def test_the_power_network_builds_from_a_download(bips, server, monkeypatch):
    server.content = bips
    monkeypatch.setattr(files, "BIPS", files.BIPS._replace(folder_url=server.url))
    assert (library.power_network().n_states, server.requests) == (7135, 1)
