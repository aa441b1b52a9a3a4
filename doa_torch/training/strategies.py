"""Which of Lightning's strategies a cross-validation can use, and how each starts its processes."""

from typing import Any

from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy

from doa_torch.errors import InputError


def require_strategy(strategy: Any) -> None:
    is_named = isinstance(strategy, str) and (strategy == "auto" or strategy.startswith("ddp"))
    is_object = isinstance(strategy, SingleDeviceStrategy) or (
        isinstance(strategy, DDPStrategy) and "DeepSpeed" not in type(strategy).__name__
    )
    if not is_named and not is_object:
        name = strategy if isinstance(strategy, str) else type(strategy).__name__
        raise InputError(
            f"trainer.strategy is {name}, and must be auto or a kind of ddp. Each fold's model is scored whole, so its "
            "weights cannot be sharded as FSDP and DeepSpeed do. For those, train on each of data.folds(protocol)."
        )


def spawns(strategy: Any) -> bool:
    """Whether each fit starts processes of its own, which hand back only the state dict."""
    if isinstance(strategy, str):
        return any(way in strategy for way in ("spawn", "fork", "notebook"))
    return getattr(strategy, "_start_method", "popen") != "popen"


def is_ddp(strategy: Any) -> bool:
    return isinstance(strategy, DDPStrategy) or str(strategy).startswith("ddp")
