"""One logger for the many fits of a cross-validation."""

from typing import Any

from lightning.pytorch.loggers import Logger


class FitLogger(Logger):
    """Passes a fit's values on, each with the fit's name after its key, so that every fit has a series of its own.

    Without a name, it lends a run's logger to one of its cross-validations.
    """

    def __init__(self, shared: Logger, fit_name: str = "") -> None:
        super().__init__()
        self.shared = shared
        self.fit_name = fit_name

    @property
    def name(self) -> str | None:
        return self.shared.name

    @property
    def version(self) -> int | str | None:
        return self.shared.version

    @property
    def save_dir(self) -> str | None:
        return self.shared.save_dir

    @property
    def experiment(self) -> Any:
        return self.shared.experiment  # type: ignore[attr-defined]

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        if self.fit_name:
            metrics = {f"{key}/{self.fit_name}": value for key, value in metrics.items() if key != "epoch"}
        self.shared.log_metrics(metrics, step)

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """They are the same for all fits, and are logged once."""

    def finalize(self, status: str) -> None:
        self.shared.save()
