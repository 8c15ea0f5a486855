"""The boundary: these modules may import TensorFlow, and the rest of `cli` may not.

Each loads when `work.NAME` is first evaluated. TensorFlow's kernels are chosen at its import, so
a command loads its model, or chooses them itself, in an earlier statement.
"""

import importlib
import types
from typing import TYPE_CHECKING

from tfc_inference.system import startup

if TYPE_CHECKING:
  from tfc_inference.cli.work import compression, evaluation, inspection, models, pipeline

__all__ = ["compression", "evaluation", "inspection", "models", "pipeline"]


def __getattr__(name: str) -> types.ModuleType:
  if name not in __all__:
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
  startup.import_tensorflow()
  return importlib.import_module(f"{__name__}.{name}")
