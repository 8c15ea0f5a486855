"""TensorFlow's start-up settings, and what this machine is good at."""

import functools
import importlib
import logging
import os
import pathlib
import platform
import sys
import types

_ONEDNN = "TF_ENABLE_ONEDNN_OPTS"
_we_enabled_onednn = False


def quiet() -> None:
  """Hides TensorFlow's start-up messages. Call it before the import."""
  os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
  for library in ("tensorflow", "absl"):
    logging.getLogger(library).addFilter(_is_error)


def _is_error(record: logging.LogRecord) -> bool:
  return record.levelno >= logging.ERROR


def prefer_onednn() -> None:
  """Asks for oneDNN, which TensorFlow leaves off on AMD and older Intel CPUs."""
  global _we_enabled_onednn
  undecided = _ONEDNN not in os.environ and "tensorflow" not in sys.modules
  if undecided and platform.machine() == "x86_64":
    os.environ[_ONEDNN] = "1"
    _we_enabled_onednn = True


def import_tensorflow() -> types.ModuleType:
  """Imports TensorFlow in a way that is safe inside `absl.app.run`.

  There, a callback meant for TensorFlow's own tests runs in mid-import, and
  leaves every `tf.function` believing that the program is in graph mode.
  """
  if "tensorflow" in sys.modules:
    return importlib.import_module("tensorflow")
  from absl import app
  original, app.call_after_init = app.call_after_init, lambda callback: None
  try:
    return importlib.import_module("tensorflow")
  finally:
    app.call_after_init = original


def changed_kernels() -> bool:
  """Whether this process may compute differently from a plain TensorFlow one."""
  return _we_enabled_onednn


def gpus() -> list[str]:
  return [device.name for device in import_tensorflow().config.list_logical_devices("GPU")]


@functools.cache
def has_fast_bfloat16() -> bool:
  """Whether the CPU multiplies bfloat16 natively, and oneDNN may use that."""
  from tensorflow.python.util import _pywrap_util_port
  limit = os.environ.get("ONEDNN_MAX_CPU_ISA", "ALL").upper()
  allowed = any(name in limit for name in ("ALL", "DEFAULT", "BF16", "AMX"))
  cpuinfo = pathlib.Path("/proc/cpuinfo")
  return (allowed and _pywrap_util_port.IsMklEnabled() and cpuinfo.exists()
          and "avx512_bf16" in cpuinfo.read_text())


def fast_dtype() -> str:
  """The type that convolutions run fastest in."""
  if gpus():
    return "float16"
  return "bfloat16" if has_fast_bfloat16() else "float32"
