"""Keras and TFC for the rest of the package.

Where TFC installs, it brings TensorFlow 2.14 and Keras 2. Elsewhere a folder of ours stands
in for TFC, and Keras 2 is the package tf_keras.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tfc_inference.system import startup

if TYPE_CHECKING:
  import keras
  import tensorflow_compression as tfc

__all__ = ["keras", "tfc"]

_MODULES = ({"keras": "tensorflow.keras", "tfc": "tensorflow_compression"}
            if startup.HAS_TFC else
            {"keras": "tf_keras", "tfc": "tfc_inference.tf_runtime.tfc_standin"})


def __getattr__(name: str) -> Any:
  """Imports each on first use, since decoding can do without Keras."""
  if name not in _MODULES:
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
  startup.import_tensorflow()
  return importlib.import_module(_MODULES[name])
