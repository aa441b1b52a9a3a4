"""The largest sizes that settings may ask for. Each lies far above any use, and stops a slip of the finger at once."""

from doa_torch.errors import InputError

MAX_MEMBERS = 100_000
MAX_BATCH_SIZE = 2**24
MAX_STEPS = 10**8
MAX_EPOCHS = 10**6
MAX_UNITS = 2**16  # in one layer of our networks
MAX_LAYERS = 1000
MAX_WEIGHTS = 2 * 10**9  # of a network of ours, and of all members together
MAX_REPEATS = 10_000  # of a protocol's splits, and of a study's ensembles
MAX_WORKERS = 1024
MAX_SIMULATED = 100_000
MAX_MEASURES = 500  # of a cohort, as every two of them are compared


def require_weights(name: str, n_weights: int) -> None:
    if n_weights > MAX_WEIGHTS:
        raise InputError(
            f"{name} would have {n_weights:,} weights; the limit is {MAX_WEIGHTS:,}. Choose smaller sizes."
        )
