"""The download, against a server on loopback that answers as figshare's documentation says."""

import hashlib
import json
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from doa_torch import InputError
from doa_torch.data.sets.ntuh import REGISTRY, download


@pytest.fixture
def service(tmp_path, monkeypatch):
    monkeypatch.setenv("DOA_TORCH_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        base = f"http://127.0.0.1:{server.server_port}"
        (tmp_path / "11").write_bytes(b"signal")
        (tmp_path / "record").write_text(
            json.dumps({"files": [{"name": "case1.mat", "download_url": f"{base}/11"}]})
        )
        (tmp_path / "registry").write_text(f"case1.mat {hashlib.sha256(b'signal').hexdigest()}\n")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield partial(download, f"{base}/record", tmp_path / "registry"), server
        server.shutdown()


def test_it_shows_the_licence_and_downloads_once(service, capsys):
    fetch, server = service
    folder = fetch()
    assert (folder / "case1.mat").read_bytes() == b"signal" and "CC BY 4.0" in capsys.readouterr().err
    server.shutdown(), server.server_close()
    assert fetch() == folder
    (folder / "case1.mat").write_bytes(b"damaged")
    with pytest.raises(InputError, match="no connection.*by hand.*data.root"):
        fetch()


@pytest.mark.parametrize(
    ("name", "content"),
    [("11", "altered"), ("record", "{}"), ("record", '{"files": []}'), ("record", "<html>")],
)
def test_a_wrong_answer_leaves_no_file(service, tmp_path, name, content):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match="by hand"):
        service[0]()
    assert not list((tmp_path / "cache").rglob("*.mat"))


def test_the_registry_holds_the_published_checksums(real_data):
    published = {
        name.lstrip("*"): value
        for value, name in map(str.split, (real_data / "ntuh" / "SHA256SUMS").read_text().splitlines())
    }
    assert dict(map(str.split, REGISTRY.read_text().splitlines())) == published
