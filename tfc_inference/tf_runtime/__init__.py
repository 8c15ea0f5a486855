"""TensorFlow for the rest of the package: `from tfc_inference.tf_runtime import tf`.

`tf`, `keras`, `tfc` and `tfp` each load on first use, through `startup.import_tensorflow`. Where
TFC installs, it brings TensorFlow 2.14 and Keras 2. Elsewhere `tfc_standin` takes its place, and
Keras 2 is the package tf_keras. `tfc` and `tfp` take a second to import, so code that a pyramid's
search loads writes `tf_runtime.tfc`, or takes `range_coder`, which has only TFC's operations.
"""

from typing import TYPE_CHECKING, Any

from tfc_inference.system import startup

if TYPE_CHECKING:
  import keras
  import tensorflow as tf
  import tensorflow_compression as range_coder
  import tensorflow_compression as tfc
  import tensorflow_probability as tfp

__all__ = ["keras", "range_coder", "tf", "tfc", "tfp"]

_MODULES = {"tf": "tensorflow", "tfp": "tensorflow_probability",
            "keras": "tensorflow.keras" if startup.HAS_TFC else "tf_keras",
            "tfc": "tensorflow_compression" if startup.HAS_TFC else f"{__name__}.tfc_standin",
            "range_coder": f"{__name__}.tfc_standin.range_coder"}


def __getattr__(name: str) -> Any:
  if name not in _MODULES:
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
  if name == "range_coder" and startup.HAS_TFC:
    return startup.import_tfc_operations()
  return startup.import_tensorflow(_MODULES[name])
