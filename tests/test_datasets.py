import hashlib
import socket
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pandas as pd
import pooch
import pytest

from pln_cl import datasets


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serve a folder on loopback in place of the real address, with an empty cache."""
    folder = tmp_path / "served"
    folder.mkdir()
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as http:
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(
            datasets, "_BARENTS_URL", f"http://127.0.0.1:{http.server_port}/barents.rda"
        )
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield folder / "barents.rda"
        http.shutdown()


def test_oaks():
    oaks = datasets.load_oaks()
    assert oaks.shape == (116, 119)
    assert (oaks.loc[:, "b_OTU_1045":"b_OTU_98"].sum(axis=1) <= oaks.bacterial_reads).all()
    assert (oaks.loc[:, "f_OTU_1":].sum(axis=1) <= oaks.fungal_reads).all()


def test_barents_is_downloaded_and_read(external, server, monkeypatch):
    expected = pd.read_csv(external("barents.csv"))
    server.write_bytes(external("barents.rda").read_bytes())
    pd.testing.assert_frame_equal(datasets.load_barents(), expected)
    monkeypatch.delenv("PLN_CL_DATA")
    pd.testing.assert_frame_equal(datasets.load_barents(), expected)


def test_a_download_is_checked_and_cached(server, monkeypatch):
    monkeypatch.delenv("PLN_CL_DATA", raising=False)
    monkeypatch.setattr(datasets, "_BARENTS_SHA256", hashlib.sha256(b"right").hexdigest())
    server.write_bytes(b"wrong")
    with pytest.raises(OSError, match="wrong hash"):
        datasets.load_barents()
    server.write_bytes(b"right")
    first = datasets._barents_path()
    server.unlink()
    assert datasets._barents_path() == first
    assert first.read_bytes() == b"right"


def test_offline_it_says_where_to_put_the_file(server, tmp_path, monkeypatch):
    monkeypatch.setenv("PLN_CL_DATA", str(tmp_path))
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setattr(
            datasets, "_BARENTS_URL", f"http://127.0.0.1:{closed.getsockname()[1]}/x"
        )
        with pytest.raises(OSError, match=r"put it in .*cache.*PLN_CL_DATA"):
            datasets.load_barents()
    (tmp_path / "barents.rda").write_bytes(b"wrong")
    with pytest.raises(ValueError, match="wrong SHA-256"):
        datasets.load_barents()


def test_a_stalled_connection_times_out(server, monkeypatch):
    monkeypatch.delenv("PLN_CL_DATA", raising=False)
    monkeypatch.setattr(datasets, "_TIMEOUT", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        port = silent.getsockname()[1]
        monkeypatch.setattr(datasets, "_BARENTS_URL", f"http://127.0.0.1:{port}/x")
        with pytest.raises(OSError, match="timed out"):
            datasets.load_barents()
