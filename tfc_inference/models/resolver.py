"""Finds the weights that a file needs, and the decoder for weights."""

import functools
import importlib
from collections.abc import Mapping, Sequence
from typing import Any

from tfc_inference import errors
from tfc_inference.models import base_decoder, folders, weights
from tfc_inference.networks.backends import Array

# Each has a module in this folder.
FAMILIES = ("bits_back", "hyperprior", "pyramid")


def decoder(source: weights.Weights, arrays: Mapping[str, Array] | None = None) -> Any:
  """The family's `base.Decoder`. `arrays` is as in its constructor."""
  if source.config.family not in FAMILIES:
    raise errors.Error(f"the model family {source.config.family!r} is unknown; upgrade "
                       "tfc-inference")
  kind: type[base_decoder.Decoder] = importlib.import_module(
      f"{__package__}.{source.config.family}.decoder").Decoder
  try:
    return kind(source, arrays)
  except (KeyError, TypeError, ValueError) as error:
    raise errors.damaged(f"the weights do not fit their config: {error!r}") from error


class Finder:
  """Looks at some paths, and at the models that were moved aside from them."""

  def __init__(self, paths: Sequence[str]):
    self._paths = paths
    self._fingerprint = functools.cache(folders.fingerprint)

  def path_of(self, fingerprint: int) -> str | None:
    return next((each for path in self._paths for each in (path, *folders.earlier_versions(path))
                 if self._fingerprint(each) == fingerprint), None)
