"""Keras and TFC for the rest of the package. No other file finds out which stack it is on.

Where TFC installs, it brings TensorFlow 2.14 and Keras 2. Elsewhere a folder of ours stands
in for TFC, and Keras 2 is the package tf_keras.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
  import keras
  import tensorflow_compression as tfc

__all__ = ["HAS_TFC", "keras", "tfc"]

HAS_TFC = importlib.util.find_spec("tensorflow_compression") is not None
_MODULES = ({"keras": "tensorflow.keras", "tfc": "tensorflow_compression"} if HAS_TFC
            else {"keras": "tf_keras", "tfc": "tfc_inference.tf_runtime.tfc_standin"})


def __getattr__(name: str) -> Any:
  """Imports each on first use, since decoding can do without Keras."""
  if name not in _MODULES:
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
  from tfc_inference.system import startup  # It imports this file.
  startup.import_tensorflow()
  return importlib.import_module(_MODULES[name])
