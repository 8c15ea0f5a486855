"""The one function that imports TensorFlow, and the settings that must be made before it runs."""

import atexit
import contextlib
import gc
import importlib
import importlib.util
import logging
import os
import platform
import re
import sys
import tempfile
import types
from collections.abc import Callable, Iterator

from tfc_inference import errors

HAS_TFC = importlib.util.find_spec("tensorflow_compression") is not None
LOG_LEVEL = "TF_CPP_MIN_LOG_LEVEL"
_ONEDNN = "TF_ENABLE_ONEDNN_OPTS"
_STDERR = 2
_LOG_LINE = re.compile(rb"WARNING: All log messages before|[IWE]\d{4} [\d:.]+ +\d+ \S+:\d+\] ")
_we_enabled_onednn = False
_process_using_tensorflow: int | None = None
# Actions for the next `import_tensorflow`, which many commands never call.
after_import: list[Callable[[], None]] = []


def import_tensorflow(name: str = "tensorflow") -> types.ModuleType:
  """Returns TensorFlow, or the library on top of it with this name, imported without log lines.

  Raises:
    Error: If it is not installed, or fails to import.
  """
  if "tensorflow" not in sys.modules:
    require_tensorflow()
    os.environ.setdefault(LOG_LEVEL, "3")
    # Otherwise it takes all of a GPU's memory at once.
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    logging.getLogger("tensorflow").addFilter(_is_wanted)
    with without_stray_logs(), _without_side_effects():
      _import("tensorflow")
  tensorflow = _import("tensorflow")
  while after_import:
    after_import.pop()()
  if name == "tensorflow":
    return tensorflow
  with tensorflow.init_scope():  # The first use may be in a trace.
    return _import(name)


def import_tfc_operations() -> types.ModuleType:
  """Returns TFC's compiled operations without its package, which imports Keras and much more.

  They can be loaded only once, so the module gets the name under which TFC will look for it.
  """
  name = "tensorflow_compression.python.ops.gen_ops"
  import_tensorflow()
  if name not in sys.modules:
    package = importlib.util.find_spec("tensorflow_compression")
    assert package and package.origin
    spec = importlib.util.spec_from_file_location(
        name, os.path.join(os.path.dirname(package.origin), "python", "ops", "gen_ops.py"))
    assert spec and spec.loader
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    sys.modules[name] = module
  return sys.modules[name]


def _import(name: str) -> types.ModuleType:
  try:
    return importlib.import_module(name)
  except MemoryError:
    raise
  except Exception as error:  # A dependency of the wrong version can raise anything.
    raise errors.Error(
        f"{name} cannot be imported ({type(error).__name__}: {errors.first_line(error)}); install "
        "the tested versions with 'pip install -c constraints.txt .' in the checkout") from error


def require_tensorflow() -> None:
  """Raises an `Error` in the install for readers. It imports nothing."""
  if "tensorflow" not in sys.modules and not importlib.util.find_spec("tensorflow"):
    raise errors.Error("this needs TensorFlow, and this install only reads files; get the whole "
                       "of tfc-inference with 'pip install .' in its checkout")


def check_not_forked() -> None:
  """Call this before a model uses TensorFlow, whose threads do not survive a fork."""
  global _process_using_tensorflow
  if _process_using_tensorflow not in (None, os.getpid()):
    raise errors.Error("this process was forked from one that had used TensorFlow, which would "
                       "hang in it; start workers with multiprocessing's 'spawn' method")
  _process_using_tensorflow = os.getpid()


def own_process(hide_gpus: bool = False) -> None:
  """Settings for a process that is all ours, which a library must not make for its caller."""
  logging.getLogger("absl").addFilter(_is_wanted)
  # Garbage collections go through TensorFlow's many lasting objects, also as the process exits.
  gc.set_threshold(50_000)
  atexit.register(gc.freeze)
  if hide_gpus:
    os.environ["CUDA_VISIBLE_DEVICES"] = "-1"


def prefer_onednn() -> None:
  """Asks for oneDNN, which TensorFlow leaves off on AMD and older Intel CPUs, where it is faster.

  Without AVX-512, TensorFlow 2.22 gets oneDNN's reference convolution, which crawls.
  """
  global _we_enabled_onednn
  if (_ONEDNN not in os.environ and "tensorflow" not in sys.modules
      and platform.machine() in ("x86_64", "AMD64") and importlib.util.find_spec("tensorflow")):
    _we_enabled_onednn = HAS_TFC or importlib.import_module(
        "numpy._core._multiarray_umath").__cpu_features__.get("AVX512_SKX", False)
    os.environ[_ONEDNN] = str(int(_we_enabled_onednn))


def use_default_kernels() -> bool:
  """Takes back `prefer_onednn`. Returns False if TensorFlow has already acted on it."""
  global _we_enabled_onednn
  if _we_enabled_onednn and "tensorflow" not in sys.modules:
    _we_enabled_onednn = False
    os.environ.pop(_ONEDNN, None)
  return not _we_enabled_onednn


def logs_are_wanted() -> bool:
  return os.environ.get(LOG_LEVEL) == "0"


def _is_wanted(record: logging.LogRecord) -> bool:
  return record.levelno >= logging.ERROR or logs_are_wanted()


@contextlib.contextmanager
def without_stray_logs() -> Iterator[None]:
  """Holds back standard error, and then passes on all of it but TensorFlow's log lines.

  Its libraries log as they load, before they read `LOG_LEVEL`. gRPC never reads it.
  """
  with contextlib.ExitStack() as stack:
    # A process may have no standard error, or no folder for temporary files.
    with contextlib.suppress(OSError):
      if not logs_are_wanted():
        real = stack.enter_context(open(os.dup(_STDERR), "wb"))
        held = stack.enter_context(tempfile.TemporaryFile())
        os.dup2(held.fileno(), _STDERR)
        stack.callback(real.writelines, (line for line in held if not _LOG_LINE.match(line)))
        stack.callback(held.seek, 0)
        stack.callback(os.dup2, real.fileno(), _STDERR)
    yield


@contextlib.contextmanager
def _without_side_effects() -> Iterator[None]:
  """Keeps TensorFlow's import from running a test callback, and from loading Keras.

  Inside `absl.app.run`, the callback would leave every `tf.function` believing that the program is
  in graph mode. The newest Keras is slow to load, and may not be the one that we use.
  """
  from absl import app
  original, app.call_after_init = app.call_after_init, lambda callback: None
  if hides_keras := "keras" not in sys.modules:
    sys.modules["keras.src"] = None  # type: ignore[assignment]
  try:
    yield
  finally:
    app.call_after_init = original
    if hides_keras:
      del sys.modules["keras.src"]
