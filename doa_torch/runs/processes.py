"""Start the processes that a trainer's arguments ask for."""

import atexit
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
from lightning import Fabric
from lightning.fabric.plugins.environments import ClusterEnvironment, LightningEnvironment, SLURMEnvironment
from lightning.fabric.strategies import DDPStrategy
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.strategies import SingleDeviceStrategy

from doa_torch.datamodules.cluster import Cluster
from doa_torch.errors import InputError, notify, require_integer, require_positive
from doa_torch.runs.slurm import require_all_gpus_visible, require_one_task_per_device, srun_tasks
from doa_torch.setting_limits import MAX_WORKERS
from doa_torch.storage import as_list
from doa_torch.training.strategies import is_ddp, require_strategy, spawns

_LAUNCH_KEYS = ("accelerator", "devices", "num_nodes")


@atexit.register
def _leave_process_group() -> None:
    """Lightning does this for NCCL only. A gloo thread that outlives Python aborts a finished process."""
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        time.sleep(0.1)  # torch 2.6 hangs if that thread still needs the GIL to free the last call's tensors
        torch.distributed.destroy_process_group()


def checked(trainer: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a Lightning Trainer, as this machine can honour them."""
    require_strategy(trainer.get("strategy", "auto"))
    if isinstance(trainer.get("devices"), int):
        require_integer("trainer.devices", trainer["devices"], -1, MAX_WORKERS)
    accelerator = trainer.get("accelerator", "auto")
    precision = str(trainer.get("precision", "32-true"))
    if accelerator in ("gpu", "cuda") and not torch.cuda.is_available():
        raise InputError(
            f"trainer.accelerator={accelerator} needs a CUDA GPU, and torch finds none. Use trainer.accelerator=cpu."
        )
    if accelerator in ("auto", "gpu", "cuda") and torch.cuda.is_available():
        _require_gpus(trainer.get("devices", 1))
    if precision.startswith("16") and not torch.cuda.is_available():
        raise InputError(
            f"trainer.precision={precision} needs a CUDA GPU, and torch finds none. Use bf16-mixed."
        )
    if accelerator == "mps" or (accelerator == "auto" and torch.backends.mps.is_available()):
        notify("Apple's MPS has no float64, which the filters need, so this run uses the CPU.")
        return trainer | {"accelerator": "cpu"}
    plugins = as_list(trainer.get("plugins"))
    if not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        plugins += _slurm_plugins(trainer)
    return trainer | {"plugins": plugins} if plugins else trainer


def _require_gpus(devices: Any) -> None:
    n_visible = torch.cuda.device_count()
    require_all_gpus_visible(n_visible)
    n_needed = max(devices, default=0) + 1 if isinstance(devices, list) else devices
    if isinstance(n_needed, int) and n_needed > n_visible:
        raise InputError(
            f"trainer.devices={devices} needs {n_needed} GPUs, and this process sees {n_visible}. "
            f"Set trainer.devices={n_visible}, or check CUDA_VISIBLE_DEVICES."
        )


def _count_devices(trainer: dict[str, Any]) -> int:
    devices = trainer.get("devices", 1)
    if isinstance(devices, list):
        return len(devices)
    if isinstance(devices, int) and devices > 0:
        return devices
    if trainer.get("accelerator") == "cpu":
        return 1
    return max(1, torch.cuda.device_count())


def _slurm_plugins(trainer: dict[str, Any]) -> list[ClusterEnvironment]:
    """Left to itself, Lightning would take a job of one task for a job of one device."""
    if "SLURM_NTASKS" not in os.environ or "TORCHELASTIC_RUN_ID" in os.environ:
        return []
    if srun_tasks() == 1 and (trainer.get("num_nodes", 1) == 1 or "NODE_RANK" in os.environ):
        return [LightningEnvironment()]
    require_one_task_per_device(_count_devices(trainer), trainer.get("num_nodes", 1))
    return [SLURMEnvironment(auto_requeue=False)]  # its checkpoints are not ours


def has_lost_a_peer(error: BaseException) -> bool:
    """Such an error only follows from that of another process."""
    return bool(re.search(r"(closed|reset) by peer|remote process exited|Broken pipe", str(error)))


@contextmanager
def plain_group_errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        names_a_backend = re.search("gloo|nccl", str(error), re.I)
        if not (isinstance(error, torch.distributed.DistError) or names_a_backend):
            raise
        raise _group_error(error) from error


def _group_error(error: Exception) -> InputError:
    cause = re.sub(r"^\[[^]]*\]\s*", "", str(error).strip().splitlines()[0])  # without torch's source file
    rank = next(
        (os.environ[name] for name in ("RANK", "SLURM_PROCID", "LOCAL_RANK") if name in os.environ), 0
    )
    remedy = "Check MASTER_ADDR, MASTER_PORT, and GLOO_SOCKET_IFNAME or NCCL_SOCKET_IFNAME."
    if re.search("timed? ?out", cause, re.I):
        remedy = "Check that all processes have started, or raise collective_timeout_min."
    elif has_lost_a_peer(error):
        remedy = "Another process has ended first, and gives the cause."
    return InputError(f"Process {rank} cannot work with the others: {cause.rstrip('.')}. {remedy}")


def _set_deterministic(mode: bool | str | None) -> None:
    """Each Trainer would set this too, but the features are computed before there is one."""
    if mode:
        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
        torch.use_deterministic_algorithms(True, warn_only=mode == "warn")


def launch_cluster(trainer: dict[str, Any], workers: int | None = None, timeout_min: float = 30) -> Cluster:
    """Processes that are already under way stay as they are."""
    if workers is not None:
        require_integer("workers", workers, 1, MAX_WORKERS)
    require_positive("collective_timeout_min", timeout_min, 10**6)
    _set_deterministic(trainer.get("deterministic"))
    strategy = trainer.get("strategy", "auto")
    if spawns(strategy):  # this process must not touch a GPU before it forks
        return Cluster.of_process_group(torch.device("cpu"), workers)
    if isinstance(strategy, SingleDeviceStrategy):
        return Cluster.of_process_group(strategy.root_device, workers)
    arguments = {key: trainer[key] for key in _LAUNCH_KEYS if key in trainer}
    arguments["plugins"] = [
        plugin for plugin in as_list(trainer.get("plugins")) if isinstance(plugin, ClusterEnvironment)
    ]
    if is_ddp(strategy) or _count_devices(trainer) > 1 or trainer.get("num_nodes", 1) != 1:
        backend = getattr(strategy, "process_group_backend", None)
        arguments["strategy"] = DDPStrategy(
            timeout=timedelta(minutes=timeout_min), process_group_backend=backend
        )
    try:
        fabric = Fabric(**arguments)
        if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
            fabric.launch()
    except (ValueError, TypeError, MisconfigurationException) as error:
        raise InputError(f"trainer: {error}") from error
    except RuntimeError as error:
        raise _group_error(error) from error
    accelerator = fabric.accelerator
    device = fabric.device
    # Lightning gives one process the CPU, unless the accelerator is one of its own.
    if arguments.get("strategy", "auto") == "auto" and device.type == "cpu":
        device = accelerator.get_parallel_devices(accelerator.parse_devices(1))[0]
    return Cluster.of_process_group(device, workers)
