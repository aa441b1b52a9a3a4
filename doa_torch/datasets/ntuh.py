"""The public set of 24 surgical cases from National Taiwan University Hospital."""

import json
from dataclasses import replace
from pathlib import Path

from doa_torch.datasets.dataset import DataSet, PathLike, numbered_files
from doa_torch.datasets.download import Publication, download_registered, read_listing
from doa_torch.datasets.listing import Listing, cases_of
from doa_torch.io.formats.arrays import NTUH_SFREQ
from doa_torch.io.labels import Vocabulary

DOI = "10.6084/m9.figshare.5589841.v1"
URL = "https://api.figshare.com/v2/articles/5589841/versions/1"
CREDIT = (
    f"Li Ma (2017), EEG and BIS raw data, doi:{DOI}, licensed CC BY 4.0. "
    "See Liu, Ma, Fan, Abbod and Shieh, PeerJ 2018;6:e4817."
)
REGISTRY = Path(__file__).with_name("ntuh_registry.txt")
PUBLICATION = Publication("NTUH", "CC BY 4.0.", CREDIT, f"https://doi.org/{DOI}")
_N_BYTES = 30_000_000
_PAGE_SIZE = 100
_MAX_PAGES = 50


def _urls_on_page(page: bytes) -> dict[str, str]:
    return {file["name"]: file["download_url"] for file in json.loads(page)}


def _figshare_urls(version_url: str) -> dict[str, str]:
    """Each file's address. The record itself lists only ten, so its listing of files is paged through."""
    urls: dict[str, str] = {}
    for page in range(1, _MAX_PAGES):
        page_url = f"{version_url.rstrip('/')}/files?page={page}&page_size={_PAGE_SIZE}"
        listed = read_listing(PUBLICATION, page_url, _urls_on_page)
        if listed.keys() <= urls.keys():
            break
        urls |= listed
    return urls


class NTUH(DataSet):
    """One frontal channel with BIS through 24 operations.

    Args:
        root: A folder that holds some or all of case1.mat to case24.mat. Without it, all are downloaded into the cache.
        url: figshare's record, to download from.

    Example:
        >>> recording, labels = NTUH("ntuh")[0].load()
        >>> recording.sfreq, labels.bis.time_s[:3].tolist()
        (125.0, [5.0, 10.0, 15.0])
    """

    def __init__(self, root: PathLike | None = None, *, url: str = URL) -> None:
        if root is None:
            root = download_registered(PUBLICATION, REGISTRY, _N_BYTES, lambda _: _figshare_urls(url))
        reading = {"sfreq": NTUH_SFREQ, "unit": "uV"}
        listings = [
            Listing(path, f"case{number}", path.name, Vocabulary(), reading)
            for number, path in numbered_files(root, r"case(\d+)", ".mat", "case1.mat to case24.mat")
        ]
        cases = [replace(case, is_slow_to_open=True) for case in cases_of(listings)]  # each is unpacked whole
        super().__init__("NTUH", cases, credit=CREDIT)
