"""The public set of 24 surgical cases from National Taiwan University Hospital."""

import re
from pathlib import Path

from doa_torch.data.formats.arrays import NTUH_SFREQ
from doa_torch.data.labels import Vocabulary
from doa_torch.data.sets.case import DataSet, file_case, require_folder
from doa_torch.errors import InputError, notify
from doa_torch.progress import console, progress_bar
from doa_torch.storage import cache_home

DOI = "10.6084/m9.figshare.5589841.v1"
CREDIT = (
    f"Li Ma (2017), EEG and BIS raw data, doi:{DOI}, licensed CC BY 4.0. "
    "See Liu, Ma, Fan, Abbod and Shieh, PeerJ 2018;6:e4817."
)
REGISTRY = Path(__file__).with_name("ntuh_registry.txt")


def download(url: str, registry: Path = REGISTRY) -> Path:
    """Fetch what the cache lacks. `url` is figshare's record, whose `files` give each `download_url`."""
    import pooch
    import requests

    pooch.get_logger().setLevel("ERROR")
    store = pooch.create(cache_home() / "ntuh", "", registry={})
    store.load_registry(registry)
    wanted = [
        name
        for name, checksum in store.registry.items()
        if not (store.abspath / name).is_file() or pooch.file_hash(store.abspath / name) != checksum
    ]
    if not wanted:
        return store.abspath
    console.print(f"Downloading {len(wanted)} file(s) to {store.abspath}. Please cite: {CREDIT}")
    try:
        reply = requests.get(url, timeout=30)
        reply.raise_for_status()
        store.urls = {file["name"]: file["download_url"] for file in reply.json()["files"]}
        with progress_bar("Downloading", len(wanted)) as advance:
            for name in wanted:
                if name not in store.urls:
                    raise ValueError(f"the record does not list {name}")
                store.fetch(name, downloader=pooch.HTTPDownloader(timeout=60))
                advance()
    except (OSError, ValueError, KeyError, TypeError) as error:
        cause = "no connection" if isinstance(error, requests.ConnectionError) else str(error)[:160]
        raise InputError(
            f"Could not download the NTUH set ({cause}). Get case1.mat to case24.mat by hand from "
            f"https://doi.org/{DOI}, and pass their folder as data.root."
        ) from error
    return store.abspath


def ntuh(root: str | None, url: str) -> DataSet:
    folder = download(url) if root is None else require_folder(root, "case1.mat to case24.mat")
    files = {path: re.fullmatch(r"case(\d+)\.mat", path.name, re.IGNORECASE) for path in folder.iterdir()}
    numbered = sorted((int(match[1]), path) for path, match in files.items() if match)
    if not numbered:
        raise InputError(
            f"data.root: {folder} holds none of case1.mat to case24.mat. Leave it out to download them."
        )
    if strays := [path.name for path, match in files.items() if not match and path.suffix.lower() == ".mat"]:
        notify(f"{folder}: {', '.join(sorted(strays))} are not named like the NTUH cases, and are left out.")
    reading = {"sfreq": NTUH_SFREQ, "unit": "uV"}
    cases = [file_case(path, f"case{number}", path.name, Vocabulary(), reading) for number, path in numbered]
    return DataSet("NTUH", cases, credit=CREDIT)
