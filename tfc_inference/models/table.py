"""The table of models: the one place outside a model's folder that knows it by name.

Each folder in `TRAINABLE` has a `decoder.Decoder` that needs no TensorFlow, a `codec.Codec` for
the encoder, and a `starting.build` for training. Saved weights give the name as their `family`.
"""

import importlib
import types
from typing import TYPE_CHECKING, Any

from tfc_inference import errors, native
from tfc_inference.models import weights
from tfc_inference.models.tfc_graphs import opening as tfc_models
from tfc_inference.models.tfc_graphs import published as published_models

if TYPE_CHECKING:
  from tfc_inference.models import base_codec

# The models of TFC's own programs have no weights of ours, and are read from their graphs.
__all__ = ["published_models", "tfc_models"]

TRAINABLE = ("bits_back", "hyperprior", "pyramid")


def module(model: str, name: str) -> types.ModuleType:
  """Imports the module `name` of a model's folder."""
  if model not in TRAINABLE:
    raise errors.Error(f"the model family {model!r} is unknown; upgrade tfc-inference")
  return importlib.import_module(f"{__package__}.{model}.{name}")


def decoder(source: weights.Weights, arrays: dict[str, Any] | None = None) -> Any:
  """Returns the `base_decoder.Decoder` for these weights. `arrays` is as in its constructor."""
  if source.config.family == "pyramid" and native.extension and arrays is None:
    decoder_class = module("pyramid", "native_decoder").NativeDecoder
  else:
    decoder_class = module(source.config.family, "decoder").Decoder
  try:
    return decoder_class(source, arrays)
  except (KeyError, TypeError, ValueError) as error:
    raise errors.damaged(f"the weights do not fit their config: {error!r}") from error


def codec_class(source: weights.Weights) -> type["base_codec.Codec"]:
  return module(source.config.family, "codec").Codec


def from_weights(source: weights.Weights) -> "base_codec.Codec":
  """Returns the model that the encoder uses. This imports TensorFlow."""
  return codec_class(source)(source)
