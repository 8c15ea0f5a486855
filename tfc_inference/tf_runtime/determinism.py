"""Makes a GPU repeat its results, except where that cannot or must not be.

TensorFlow has these settings only for a whole process. So the requests of all threads are counted,
and the exceptions win. No thread waits for another: it may hold a lock that the other needs. The
price is that a search which runs beside another thread's exception may not repeat its result.
"""

import collections
import contextlib
import functools
import re
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple, ParamSpec, TypeVar

from tfc_inference import errors
from tfc_inference.system import startup

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# The sentence of an `UnimplementedError` from a kernel that has no deterministic form.
_NO_KERNEL = re.compile(r"((A d|D)eterministic GPU implementation|Determinism is not yet supported"
                        r"|The GPU implementation .* not deterministic)[^\n.]*")


class _Settings(NamedTuple):
  deterministic: bool
  tensor_float_32: bool


_lock = threading.Lock()
_requests: collections.Counter[str] = collections.Counter()
# The process's own settings, as they were when nothing asked for `repeatable`.
_own = _Settings(False, True)


@contextlib.contextmanager
def repeatable() -> Iterator[None]:
  """Deterministic kernels and true float32."""
  with _request("repeatable"):
    yield


@contextlib.contextmanager
def process_settings() -> Iterator[None]:
  """Undoes `repeatable`, for a function that must compute just what it does in another program."""
  with _request("own"):
    yield


def where_possible(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
  """Wraps `function`, so that it starts again without determinism if a kernel lacks that.

  The threads that the function starts are covered too. It must be safe to call twice.
  """
  @functools.wraps(function)
  def wrapper(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
    try:
      return function(*arguments, **keywords)
    except startup.import_tensorflow().errors.UnimplementedError as error:
      if not (found := _NO_KERNEL.search(error.message)):
        raise
      cause = found[0]
    with _request("any kernel"):
      if _own.deterministic:
        raise errors.Error(f"this process asks TensorFlow for determinism ({cause}); turn that "
                           "off, or use the CPU")
      _warn(cause)
      return function(*arguments, **keywords)

  return wrapper


@functools.cache
def _warn(cause: str) -> None:
  errors.log.warning("going on without determinism, so another run may write another file (%s)",
                     cause)


@contextlib.contextmanager
def _request(kind: str) -> Iterator[None]:
  _count(kind, 1)
  try:
    yield
  finally:
    _count(kind, -1)


def _count(kind: str, change: int) -> None:
  global _own
  config = startup.import_tensorflow("tensorflow.python.framework.config")
  with _lock:
    current = _Settings(config.is_op_determinism_enabled(),
                        config.tensor_float_32_execution_enabled())
    if not _requests["repeatable"]:
      _own = current
    _requests[kind] += change
    wanted = _own
    if _requests["repeatable"] and not _requests["own"]:
      wanted = _Settings(_own.deterministic or not _requests["any kernel"], False)
    if wanted != current:
      (config.enable_op_determinism if wanted.deterministic else config.disable_op_determinism)()
      config.enable_tensor_float_32_execution(wanted.tensor_float_32)
