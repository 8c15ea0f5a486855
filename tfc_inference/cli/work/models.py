"""Making models: train and export."""

from tfc_inference import settings
from tfc_inference.models import kinds, saved_model, weights
from tfc_inference.training import run


def train(chosen: settings.Settings) -> None:
  run.train(chosen)


def export(source: weights.Weights, directory: str) -> None:
  saved_model.save(source, kinds.codec_class(source), directory)
