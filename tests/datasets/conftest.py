import pytest

from doa_torch.datasets import download
from tests.datasets.server import serving


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("DOA_TORCH_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(download, "_FIRST_PAUSE_S", 0.001)
    with serving() as server:
        yield server
