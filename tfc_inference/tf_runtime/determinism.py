"""Makes a GPU repeat its results."""

import contextlib
import threading
from collections.abc import Iterator

from tfc_inference.system import startup

_lock = threading.Lock()
# What each of the calls now inside `repeatable` found on entering.
_earlier_settings: list[tuple[bool, bool]] = []


@contextlib.contextmanager
def repeatable() -> Iterator[None]:
  """Deterministic kernels and true float32. TensorFlow has these only for a whole process."""
  config = startup.import_tensorflow("tensorflow.python.framework.config")

  def switch(deterministic: bool, tensor_float_32: bool) -> None:
    (config.enable_op_determinism if deterministic else config.disable_op_determinism)()
    config.enable_tensor_float_32_execution(tensor_float_32)

  with _lock:
    _earlier_settings.append((config.is_op_determinism_enabled(),
                              config.tensor_float_32_execution_enabled()))
    switch(True, False)
  try:
    yield
  finally:
    with _lock:
      switch(*_earlier_settings.pop())
