"""A backend is a module of array functions: `numpy_backend`, `tf_backend` or `recording_backend`.

The first documents them. A network asks for the backend of its weights, and so runs on any.
"""

import importlib
import types
from typing import Any

import numpy as np

from tfc_inference.networks import numpy_backend, recording_backend

# Of any backend. Pictures and activations are `[batch, rows, columns, channels]`.
Array = Any
Backend = types.ModuleType


def of(array: Array) -> Backend:
  """Only a caller that already has a tensor gets TensorFlow's."""
  if isinstance(array, recording_backend.Value | recording_backend.Constant):
    return recording_backend
  if isinstance(array, np.ndarray | np.generic | int | float):
    return numpy_backend
  return importlib.import_module("tfc_inference.networks.tf_backend")
