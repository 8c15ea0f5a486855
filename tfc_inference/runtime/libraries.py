"""Keras and TFC for the rest of the package. No other file asks which stack it is on.

Where TFC installs, it brings TensorFlow 2.14 and Keras 2. Elsewhere a folder of ours stands
in for TFC, and Keras 2 is the package tf_keras.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from tfc_inference.runtime import startup

startup.import_tensorflow()
_HAS_TFC = importlib.util.find_spec("tensorflow_compression") is not None

if TYPE_CHECKING:
  import keras
  import tensorflow_compression as tfc
else:
  tfc = importlib.import_module(
      "tensorflow_compression" if _HAS_TFC else "tfc_inference.runtime.tfc_standin")

__all__ = ["keras", "tfc"]


def __getattr__(name: str) -> Any:
  """Imports Keras on first use, since decoding can do without it."""
  if name != "keras":
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
  return startup.import_tensorflow().keras if _HAS_TFC else importlib.import_module("tf_keras")
