"""Keras, TFC and tensorflow-probability for the rest of the package.

Where TFC installs, it brings TensorFlow 2.14 and Keras 2. Elsewhere a folder of ours stands
in for TFC, and Keras 2 is the package tf_keras.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tfc_inference.system import startup

if TYPE_CHECKING:
  import keras
  import tensorflow_compression as tfc
  import tensorflow_probability as tfp

__all__ = ["keras", "tfc", "tfp"]

_MODULES = ({"keras": "tensorflow.keras", "tfc": "tensorflow_compression"}
            if startup.HAS_TFC else
            {"keras": "tf_keras", "tfc": "tfc_inference.tf_runtime.tfc_standin"})
# Its import takes a second, so write `libraries.tfp` where it is needed.
_MODULES["tfp"] = "tensorflow_probability"


def __getattr__(name: str) -> Any:
  """Imports each on first use, since decoding can do without Keras."""
  if name not in _MODULES:
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
  with startup.import_tensorflow().init_scope():  # The first use may be in a trace.
    return importlib.import_module(_MODULES[name])
