"""Hundreds of fits would each repeat Lightning's greetings. All else that it has to say gets through."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_LOGGERS = (
    *("lightning.pytorch.utilities.rank_zero", "lightning.fabric.utilities.rank_zero"),
    *("lightning.pytorch.accelerators.cuda", "lightning.fabric.utilities.distributed"),
)
_GREETING = re.compile(
    r"[GTH]PU available|💡|Using default `ModelCheckpoint`|`Trainer.fit` stopped|Loading `train_dataloader`|LOCAL_RANK"
    r"|Restor(ing|ed all) states|Initializing distributed|-+\ndistributed_backend|Using .*(AMP|Precision)"
    r"|`Trainer\(.*\)` was configured so|Trainer already configured|You are using a CUDA device"
)
# These are about choices that we have made for the user, or about the libraries' own insides.
_NEEDLESS_WARNINGS = (
    r"The '\w+_dataloader' does not have many workers",
    r"The number of training batches \(\d+\) is smaller than the logging interval",
    r"You're resuming from a checkpoint that ended before the epoch ended",
    r"Checkpoint directory .* exists and is not empty",
    r"Experiment logs directory .* exists and is not empty",
    r"The `srun` command is available",
    r"It is recommended to use `self.log\('(val|test)/",  # ours are summed over the processes already
    r"GPU available but not used",
    r"Found \d+ module\(s\) in eval mode",
    r"Total length of `list` across ranks is zero",
    r"`isinstance\(treespec, LeafSpec\)` is deprecated",
)


def _is_news(record: logging.LogRecord) -> bool:
    return not _GREETING.match(record.getMessage())


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """What a Trainer and its seeds change for all of torch is set back too."""
    loggers = [logger for logger in map(logging.getLogger, _LOGGERS) if _is_news not in logger.filters]
    was_deterministic = torch.are_deterministic_algorithms_enabled()
    only_warned = torch.is_deterministic_algorithms_warn_only_enabled()
    was_benchmarking = torch.backends.cudnn.benchmark
    for logger in loggers:
        logger.addFilter(_is_news)
    try:
        with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
            for message in _NEEDLESS_WARNINGS:
                warnings.filterwarnings("ignore", message)
            yield
    finally:
        for logger in loggers:
            logger.removeFilter(_is_news)
        torch.backends.cudnn.benchmark = was_benchmarking
        if torch.are_deterministic_algorithms_enabled() != was_deterministic:
            torch.use_deterministic_algorithms(was_deterministic, warn_only=only_warned)
