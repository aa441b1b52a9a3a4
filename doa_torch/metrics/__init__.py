"""Metrics that the field needs and torchmetrics lacks."""

from doa_torch.metrics.pk import PredictionProbability, prediction_probability

__all__ = ["PredictionProbability", "prediction_probability"]
