"""End a job soon after one of its processes has died. NCCL would leave the others waiting until the wall time."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch

from doa_torch.datamodules.cluster import Cluster

BEAT_S = 0.5
SILENCE_S = 40  # a process that has not answered for so long is taken for dead
GRACE_S = 15  # for this one to meet the fault itself, or to write its checkpoint after a signal


def _cause_of_loss(
    group: torch.distributed.ProcessGroup, is_leaving: threading.Event, has_failed: threading.Event
) -> str | None:
    """Beat until any process leaves. If it does so in good order, there is no cause."""
    try:
        while True:
            counts = torch.tensor([int(is_leaving.wait(BEAT_S)), int(has_failed.is_set())])
            torch.distributed.all_reduce(counts, group=group)
            n_leaving, n_failed = counts.tolist()
            if n_failed:
                return "see its own error"
            if n_leaving:
                return None
    except RuntimeError as error:
        return str(error).strip().splitlines()[0].rpartition("] ")[2]


def _beat(
    group: torch.distributed.ProcessGroup, rank: int, is_leaving: threading.Event, has_failed: threading.Event
) -> None:
    cause = _cause_of_loss(group, is_leaving, has_failed)
    if cause and not is_leaving.wait(GRACE_S):
        message = f"error: Process {rank} has lost another, which has died or hangs ({cause})."
        print(message, "Run the same command to resume.", file=sys.stderr, flush=True)
        os._exit(1)  # the main thread may be stuck in a call that never returns


@contextmanager
def watching_peers(cluster: Cluster) -> Iterator[None]:
    if cluster.size == 1:
        yield
        return
    group = torch.distributed.new_group(timeout=timedelta(seconds=SILENCE_S), backend="gloo")
    is_leaving = threading.Event()
    has_failed = threading.Event()
    heart = threading.Thread(target=_beat, args=(group, cluster.rank, is_leaving, has_failed), daemon=True)
    heart.start()
    try:
        yield
    except Exception:
        has_failed.set()
        raise
    finally:
        is_leaving.set()
        heart.join(4 * BEAT_S)
