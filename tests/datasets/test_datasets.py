"""Example data: the download, against a server on loopback, and the tables' totals."""

import functools
import hashlib
import http.server
import threading

import pytest

import pmc_markov as pmm
from pmc_markov.datasets import downloaded


def test_a_download_is_checked_and_cached(tmp_path, monkeypatch):
    (tmp_path / "commit/data").mkdir(parents=True)
    for name in ("good", "bad"):
        (tmp_path / "commit/data" / name).write_text(name)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    monkeypatch.delenv("PMC_MARKOV_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setattr(
        downloaded,
        "_FILES",
        dict.fromkeys(["good", "bad"], ("commit/data", hashlib.sha256(b"good").hexdigest())),
    )
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setattr(downloaded, "_HOST", f"http://127.0.0.1:{server.server_port}")
        try:
            assert downloaded._fetch("good").read_text() == "good"
            with pytest.raises(pmm.DataError, match="intact.*PMC_MARKOV_DATA"):
                downloaded._fetch("bad")
        finally:
            server.shutdown()
    assert downloaded._fetch("good").read_text() == "good"
    monkeypatch.setenv("PMC_MARKOV_DATA", str(tmp_path / "commit/data"))
    with pytest.raises(pmm.DataError, match="altered"):
        downloaded._fetch("bad")


@pytest.mark.parametrize(
    "name, rows",
    [
        ("cav", 2846),
        ("psor", 806),
        ("cav_illness_death", 2803),
        ("hepatitis_a", 83),
        ("hagelloch", 55),
        ("daily_cases", 130),
    ],
)
def test_sizes(dataset, name, rows):
    assert len(dataset(name)) == rows
