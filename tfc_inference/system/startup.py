"""TensorFlow's start-up settings."""

import atexit
import gc
import importlib
import importlib.util
import logging
import os
import platform
import sys
import types
from collections.abc import Callable

from tfc_inference import errors
from tfc_inference.system import first_import

HAS_TFC = importlib.util.find_spec("tensorflow_compression") is not None
_ONEDNN = "TF_ENABLE_ONEDNN_OPTS"
_we_enabled_onednn = False
_waiting: list[Callable[[], None]] = []


def quiet() -> None:
  """For a process that is all ours: hides TensorFlow's logs. Call it before the import."""
  _silence_tensorflow()
  logging.getLogger("absl").addFilter(_is_wanted)


def collect_less() -> None:
  """For a process that is all ours: spares it most searches for garbage.

  They go through TensorFlow's many lasting objects, while it is imported, traces and exits.
  """
  gc.set_threshold(50_000)
  atexit.register(gc.freeze)


def _silence_tensorflow() -> None:
  os.environ.setdefault(first_import.LOG_LEVEL, "3")
  logging.getLogger("tensorflow").addFilter(_is_wanted)
  first_import.watch()


def _is_wanted(record: logging.LogRecord) -> bool:
  return record.levelno >= logging.ERROR or first_import.logs_are_wanted()


def prefer_onednn() -> None:
  """Asks for oneDNN, which TensorFlow leaves off on AMD and older Intel CPUs.

  Where oneDNN is the slower choice, this turns it off.
  """
  global _we_enabled_onednn
  undecided = _ONEDNN not in os.environ and "tensorflow" not in sys.modules
  if undecided and platform.machine() in ("x86_64", "AMD64") and _has_tensorflow():
    _we_enabled_onednn = _onednn_is_fast()
    os.environ[_ONEDNN] = str(int(_we_enabled_onednn))


def leave_kernels() -> None:
  """Takes back `prefer_onednn`, unless TensorFlow has already acted on it."""
  global _we_enabled_onednn
  if _we_enabled_onednn and "tensorflow" not in sys.modules:
    _we_enabled_onednn = False
    os.environ.pop(_ONEDNN, None)


def require_tensorflow() -> None:
  if "tensorflow" not in sys.modules and not _has_tensorflow():
    raise errors.Error("this needs TensorFlow, and this install only reads files; get the whole "
                       "of tfc-inference with 'pip install .' in its checkout")


def _has_tensorflow() -> bool:
  return importlib.util.find_spec("tensorflow") is not None


def _onednn_is_fast() -> bool:
  """Without AVX-512, TensorFlow 2.22 gets oneDNN's reference convolution, which crawls."""
  if HAS_TFC:
    return True
  numpy_core = importlib.import_module("numpy._core._multiarray_umath")
  return numpy_core.__cpu_features__.get("AVX512_SKX", False)


def import_tensorflow() -> types.ModuleType:
  """Imports TensorFlow quietly, and in a way that is safe inside `absl.app.run`."""
  if "tensorflow" not in sys.modules:
    require_tensorflow()
    _silence_tensorflow()
    # Otherwise it takes all of a GPU's memory at once.
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
  tensorflow = importlib.import_module("tensorflow")
  while _waiting:
    _waiting.pop()()
  return tensorflow


def after_import(action: Callable[[], None]) -> None:
  """Leaves `action` to the next `import_tensorflow`, which many commands never call."""
  _waiting.append(action)


def changed_kernels() -> bool:
  """Whether this process may compute differently from a plain TensorFlow one."""
  return _we_enabled_onednn


def hide_gpus() -> None:
  """For a process that is all ours. Call it before the import."""
  os.environ["CUDA_VISIBLE_DEVICES"] = "-1"
