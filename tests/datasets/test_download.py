"""Downloads, against a server on loopback."""

import hashlib
import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

from doa_torch import InputError, datasets
from doa_torch.datasets import download as downloading
from doa_torch.datasets import eegmat, ntuh
from doa_torch.datasets.download import Publication, RemoteFile, download, has_checksum

SET = Publication("Made-up", "for tests only.", "Nobody (2026)", "its home")
CONTENT = np.random.default_rng(0).bytes(400_000)
NAMES = [f"case{number}.mat" for number in range(1, 25)]


def offered(server, n_files=1):
    is_sound = partial(has_checksum, "sha256", hashlib.sha256(CONTENT).hexdigest())
    server.files |= {f"/{number}": CONTENT for number in range(n_files)}
    return [RemoteFile(f"{n}", f"{server.url}/{n}", len(CONTENT), is_sound) for n in range(n_files)]


def stored():
    return {path.name: path.read_bytes() for path in SET.folder.glob("[!.]*")}


def test_the_terms_and_the_size_are_shown_before_any_file_is_asked_for(server, capsys):
    shown = []
    server.on_request = lambda: shown.append(capsys.readouterr().err)
    download(SET, offered(server, 3))
    assert any("for tests only" in text and "3 file(s), about 1.2 MB" in text for text in shown[:3])


def test_four_files_come_at_a_time(server):
    together = threading.Barrier(4, timeout=20)
    n_asked = []

    def meet():
        together.wait()
        n_asked.append(len(server.requests))
        together.wait()

    server.on_request = meet
    assert download(SET, offered(server, 8)) == {}
    assert set(n_asked) == {4, 8}


@pytest.mark.parametrize("fault", ["cut", "stall"])
def test_a_broken_transfer_goes_on_where_it_stopped(server, monkeypatch, fault):
    monkeypatch.setattr(downloading, "_TIMEOUT_S", 1)
    server.faults["/0"] = [fault]
    download(SET, offered(server))
    assert stored() == {"0": CONTENT}
    assert [request.first_byte for request in server.requests] == [0, len(CONTENT) // 2]


def test_attempts_that_bring_something_do_not_count(server):
    server.faults["/0"] = ["cut"] * 9
    assert download(SET, offered(server)) == {}


def test_a_later_run_resumes(server):
    server.faults["/0"] = ["cut", 503, 503, 503]
    assert download(SET, offered(server)) == {"0": "the server answers 503"}
    assert download(SET, offered(server)) == {}
    assert server.requests[-1].first_byte == len(CONTENT) // 2


@pytest.mark.parametrize("left", [CONTENT, b"x" * 9, CONTENT * 2], ids=["whole", "wrong", "too_long"])
@pytest.mark.parametrize("takes_ranges", [True, False])
def test_whatever_an_earlier_run_left_gives_the_right_file(server, left, takes_ranges):
    server.takes_ranges = takes_ranges
    SET.folder.mkdir(parents=True)
    (SET.folder / "0.part").write_bytes(left)
    download(SET, offered(server))
    assert stored() == {"0": CONTENT}


def test_a_pause_that_the_server_asks_for_is_kept(server):
    server.faults["/0"] = [429]
    download(SET, offered(server))
    refused, served = server.requests
    assert served.time - refused.time >= 1


def test_a_server_that_asks_for_hours_is_left_alone(server):
    server.faults["/0"] = [429]
    server.retry_after = "7200"
    with pytest.raises(InputError, match="a pause of 120 minutes"):
        download(SET, offered(server))
    assert len(server.requests) == 1


def test_a_missing_or_damaged_file_costs_only_itself(server):
    files = offered(server, 3)
    del server.files["/0"]
    server.faults["/1"] = ["damage"] * 9
    assert download(SET, files) == {"0": "the server answers 404", "1": "it arrives cut or damaged"}
    assert stored() == {"2": CONTENT}
    assert len(server.requests_for("/0")) == 1


def test_a_server_that_is_down_is_not_asked_for_every_file(server):
    files = offered(server, 100)
    server.faults = {path: [503] * 9 for path in server.files}
    with pytest.raises(InputError, match="answers 503.*Run the command again"):
        download(SET, files)
    assert len({request.path for request in server.requests}) < 20


def test_two_runs_at_once_fetch_each_file_once(server):
    with ThreadPoolExecutor(2) as runs:
        assert list(runs.map(partial(download, SET), [offered(server, 6)] * 2)) == [{}, {}]
    assert len(server.requests) == 6


def test_a_set_that_would_not_fit_is_refused_at_once(server, tmp_path):
    (file,) = offered(server)
    with pytest.raises(InputError, match="free.*DOA_TORCH_CACHE"):
        download(SET, [file._replace(n_bytes=2 * shutil.disk_usage(tmp_path).total)])
    assert not server.requests


def page(number):
    return f"/record/files?page={number}&page_size=100"


@pytest.fixture
def small_sets(server, tmp_path, monkeypatch):
    """The server answers as figshare's documentation says."""
    for module, names in ((ntuh, NAMES), (eegmat, ["Subject03_1.edf", "Subject03_2.edf"])):
        monkeypatch.setattr(module, "REGISTRY", tmp_path / module.__name__)
        lines = [f"{name} {hashlib.sha256(name.encode()).hexdigest()}\n" for name in names]
        module.REGISTRY.write_text("".join(lines))
        server.files |= {f"/{name}": name.encode() for name in names}
    listed = [{"name": name, "download_url": f"{server.url}/{name}"} for name in NAMES]
    server.files |= {page(n + 1): json.dumps(listed[10 * n :][:10]).encode() for n in range(4)}
    return server


def test_ntuh_is_whole_though_a_page_and_a_file_are_refused_at_first(small_sets):
    small_sets.faults = {page(1): [503], "/case7.mat": [503]}
    assert len(datasets.NTUH(url=f"{small_sets.url}/record")) == 24


def test_ntuh_shows_its_licence(small_sets, capsys):
    datasets.NTUH(url=f"{small_sets.url}/record")
    assert "CC BY 4.0" in capsys.readouterr().err


def test_ntuh_is_downloaded_once(small_sets):
    datasets.NTUH(url=f"{small_sets.url}/record")
    small_sets.requests.clear()
    assert len(datasets.NTUH(url=f"{small_sets.url}/record")) == 24
    assert not small_sets.requests


def test_a_file_that_was_damaged_in_the_cache_is_fetched_again(small_sets, tmp_path):
    datasets.NTUH(url=f"{small_sets.url}/record")
    (tmp_path / "cache/ntuh/case1.mat").write_bytes(b"damaged")
    datasets.NTUH(url=f"{small_sets.url}/record")
    assert (tmp_path / "cache/ntuh/case1.mat").read_bytes() == b"case1.mat"


def test_no_connection_is_named(small_sets):
    small_sets.shutdown()
    small_sets.server_close()
    with pytest.raises(InputError, match="no connection.*by hand.*data.root"):
        datasets.NTUH(url=f"{small_sets.url}/record")


def test_eegmat_downloads_too(small_sets, capsys):
    assert datasets.EEGMAT(url=small_sets.url).subjects == ["Subject03"]
    assert "ODC-By" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("path", "content"),
    [("/case1.mat", b"altered"), (page(1), b"{}"), (page(1), b"[]"), (page(1), b"<html>")],
)
def test_a_wrong_answer_leaves_no_file(small_sets, tmp_path, path, content):
    small_sets.files[path] = content
    with pytest.raises(InputError, match="by hand"):
        datasets.NTUH(url=f"{small_sets.url}/record")
    assert not list((tmp_path / "cache").rglob("case1.mat*"))


@pytest.mark.parametrize(("module", "folder"), [(ntuh, "ntuh"), (eegmat, "awake")])
def test_the_registry_holds_the_published_checksums(real_data, module, folder):
    lines = (real_data / folder / "SHA256SUMS").read_text().splitlines()
    published = {name.lstrip("*"): value for value, name in map(str.split, lines)}
    assert dict(map(str.split, module.REGISTRY.read_text().splitlines())) == published
