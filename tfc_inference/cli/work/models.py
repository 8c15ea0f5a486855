"""Making models: train and export."""

from tfc_inference import settings
from tfc_inference.models import saved_model, table, weights
from tfc_inference.training import run


def train(chosen: settings.Settings) -> None:
  run.train(chosen)


def export(source: weights.Weights, directory: str) -> None:
  saved_model.save(source, table.codec_class(source), directory)
