"""PhysioNet's EEG during mental arithmetic: volunteers who are awake, and sit still."""

from pathlib import Path

from doa_torch.datasets.dataset import DataSet, PathLike, numbered_files
from doa_torch.datasets.download import Publication, download_registered
from doa_torch.datasets.listing import Listing, cases_of
from doa_torch.io.labels import Vocabulary

URL = "https://physionet.org/files/eegmat/1.0.0"
CREDIT = (
    "Zyma, Tukaev, Seleznov, Kiyono, Popov, Chernykh and Shpenkov, Electroencephalograms during Mental "
    "Arithmetic Task Performance, Data 2019;4(1):14, from PhysioNet, licensed ODC-By 1.0."
)
REGISTRY = Path(__file__).with_name("eegmat_registry.txt")
PUBLICATION = Publication("EEGMAT", "ODC-By 1.0.", CREDIT, URL)
_N_BYTES = 184_000_000


class EEGMAT(DataSet):
    """36 awake volunteers, at rest (SubjectNN_1.edf) and calculating (SubjectNN_2.edf).

    Everyone is conscious throughout.

    Args:
        root: A folder that holds some or all of those files. Without it, all are downloaded into the cache.
        url: PhysioNet's folder, to download from.

    Example:
        >>> recording, labels = EEGMAT("eegmat")[0].load()
        >>> labels.intervals[0].is_conscious
        True
    """

    def __init__(self, root: PathLike | None = None, *, url: str = URL) -> None:
        def find_urls(files: list[str]) -> dict[str, str]:
            return {file: f"{url.rstrip('/')}/{file}" for file in files}

        if root is None:
            root = download_registered(PUBLICATION, REGISTRY, _N_BYTES, find_urls)
        files = numbered_files(root, r"Subject(\d+)_[12]", ".edf", "Subject00_1.edf to Subject35_2.edf")
        listings = [
            Listing(path, f"Subject{number:02}", path.name, Vocabulary(), {}, throughout="awake")
            for number, path in files
        ]
        super().__init__("EEGMAT", cases_of(listings), credit=CREDIT)
