"""TensorFlow's start-up settings."""

import importlib
import logging
import os
import platform
import sys
import types

from tfc_inference.runtime import first_import

_ONEDNN = "TF_ENABLE_ONEDNN_OPTS"
_we_enabled_onednn = False


def quiet() -> None:
  """For a process that is all ours: hides TensorFlow's logs. Call it before the import."""
  _silence_tensorflow()
  logging.getLogger("absl").addFilter(_is_wanted)


def _silence_tensorflow() -> None:
  os.environ.setdefault(first_import.LOG_LEVEL, "3")
  logging.getLogger("tensorflow").addFilter(_is_wanted)
  first_import.watch()


def _is_wanted(record: logging.LogRecord) -> bool:
  return record.levelno >= logging.ERROR or first_import.logs_are_wanted()


def prefer_onednn() -> None:
  """Asks for oneDNN, which TensorFlow leaves off on AMD and older Intel CPUs."""
  global _we_enabled_onednn
  undecided = _ONEDNN not in os.environ and "tensorflow" not in sys.modules
  if undecided and platform.machine() == "x86_64":
    os.environ[_ONEDNN] = "1"
    _we_enabled_onednn = True


def import_tensorflow() -> types.ModuleType:
  """Imports TensorFlow quietly, and in a way that is safe inside `absl.app.run`."""
  if "tensorflow" not in sys.modules:
    _silence_tensorflow()
    # Otherwise it takes all of a GPU's memory at once.
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
  return importlib.import_module("tensorflow")


def changed_kernels() -> bool:
  """Whether this process may compute differently from a plain TensorFlow one."""
  return _we_enabled_onednn


def hide_gpus() -> None:
  """For a process that is all ours. Call it before the import."""
  os.environ["CUDA_VISIBLE_DEVICES"] = "-1"
