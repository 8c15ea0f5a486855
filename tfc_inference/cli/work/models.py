"""Making models: train and export."""

from tfc_inference import settings
from tfc_inference.families import kinds
from tfc_inference.storage import weights
from tfc_inference.tf_runtime import saved_model
from tfc_inference.training import run


def train(chosen: settings.Settings) -> None:
  run.train(chosen)


def export(source: weights.Weights, directory: str) -> None:
  saved_model.save(source, kinds.codec_class(source), directory)
