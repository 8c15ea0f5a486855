"""What must happen around the import of TensorFlow, whichever module comes to it first."""

import contextlib
import importlib.machinery
import os
import re
import sys
import tempfile
from collections.abc import Iterator, Sequence

LOG_LEVEL = "TF_CPP_MIN_LOG_LEVEL"
_STDERR = 2
_LOG_LINE = re.compile(rb"WARNING: All log messages before|[IWE]\d{4} [\d:.]+ +\d+ \S+:\d+\] ")


def logs_are_wanted() -> bool:
  return os.environ.get(LOG_LEVEL) == "0"


def watch() -> None:
  """Takes effect when TensorFlow is imported, and imports nothing."""
  if _FINDER not in sys.meta_path:
    sys.meta_path.insert(0, _FINDER)


class _Finder:

  def find_spec(self, name: str, path: Sequence[str] | None,
                target: object = None) -> importlib.machinery.ModuleSpec | None:
    if name != "tensorflow":
      return None
    specs = (finder.find_spec(name, path) for finder in sys.meta_path if finder is not self)
    spec = next(filter(None, specs), None)
    if spec and spec.loader:
      for guard in (without_stray_logs, _without_test_callback, _without_keras):
        spec.loader.exec_module = guard()(spec.loader.exec_module)  # type: ignore[method-assign]
    return spec


_FINDER = _Finder()


@contextlib.contextmanager
def without_stray_logs() -> Iterator[None]:
  """TensorFlow's libraries log as they load, before they read `LOG_LEVEL`. gRPC never reads it."""
  with contextlib.ExitStack() as stack:
    # A process may have no standard error, or no folder for temporary files.
    with contextlib.suppress(OSError):
      if not logs_are_wanted():
        stack.enter_context(_filtered_stderr())
    yield


@contextlib.contextmanager
def _filtered_stderr() -> Iterator[None]:
  """Holds back what is written, and then passes on all but the log lines."""
  with open(os.dup(_STDERR), "wb") as real, tempfile.TemporaryFile() as held:
    os.dup2(held.fileno(), _STDERR)
    try:
      yield
    finally:
      os.dup2(real.fileno(), _STDERR)
      held.seek(0)
      real.writelines(line for line in held if not _LOG_LINE.match(line))


@contextlib.contextmanager
def _without_test_callback() -> Iterator[None]:
  """Inside `absl.app.run`, a callback meant for TensorFlow's own tests runs in mid-import.

  It leaves every `tf.function` believing that the program is in graph mode.
  """
  from absl import app
  original, app.call_after_init = app.call_after_init, lambda callback: None
  try:
    yield
  finally:
    app.call_after_init = original


@contextlib.contextmanager
def _without_keras() -> Iterator[None]:
  """TensorFlow loads the newest Keras if it can, which is slow and may not be the one we use.

  `tf.keras` still loads it on first use.
  """
  if "keras" in sys.modules:
    yield
    return
  sys.modules["keras.src"] = None  # type: ignore[assignment]
  try:
    yield
  finally:
    del sys.modules["keras.src"]
