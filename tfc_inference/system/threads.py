"""Spreads NumPy's work on one image over the cores.

The threads are ours, and last as long as the image, so a fork finds none. Meanwhile BLAS is held
to one thread: its own would spin against them, and against the other workers of a data loader.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from typing import Any, TypeVar

import threadpoolctl

from tfc_inference.system import machine

_T = TypeVar("_T")
# With less to do, a thread costs more than it saves.
_PIXELS_PER_THREAD = 2 ** 17
# What a tile's activations take, with room to spare.
_THREAD_BYTES = 2 ** 30
_own = threading.local()


@contextlib.contextmanager
def for_image(pixels: int, start: Callable[[], object]) -> Iterator[None]:
  """Inside this, `each` uses as many threads as so many pixels can keep busy.

  Each of them first calls `start`.
  """
  count = 1 if getattr(_own, "is_alone", False) else pixels // _PIXELS_PER_THREAD
  if count > 1:
    count = min(count, machine.share_of_cores(), machine.memory() // _THREAD_BYTES)
  earlier = getattr(_own, "pool", None)
  _own.pool = pool = futures.ThreadPoolExecutor(count, "", start) if count > 1 else None
  try:
    with single_blas():
      yield
  finally:
    _own.pool = earlier
    if pool:
      pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def alone() -> Iterator[None]:
  """Inside this, `for_image` starts no threads, and so takes the least memory."""
  earlier, _own.is_alone = getattr(_own, "is_alone", False), True
  try:
    yield
  finally:
    _own.is_alone = earlier


def single_blas() -> contextlib.AbstractContextManager[None]:
  """Inside this, BLAS has one thread, so its sums round the same way on any number of cores."""
  return _single_blas.held()


def each(function: Callable[[_T], Any], items: Iterable[_T]) -> list[Any]:
  """`map`. A thread of the pool has no pool, so only the outermost call is spread."""
  pool, items = getattr(_own, "pool", None), list(items)
  return list((pool.map if pool and len(items) > 1 else map)(function, items))


class _SingleBlas:
  """BLAS has one setting for the process, which the last caller to leave puts back."""

  def __init__(self) -> None:
    self._limit: Any = None
    self._lock, self._callers = threading.Lock(), 0
    if hasattr(os, "register_at_fork"):
      # A fork must not find the setting half changed. Its child has none of the callers.
      os.register_at_fork(before=self._lock.acquire, after_in_parent=self._lock.release,
                          after_in_child=self._forget_callers)

  def _forget_callers(self) -> None:
    self._callers = 0
    self._lock.release()

  @contextlib.contextmanager
  def held(self) -> Iterator[None]:
    with self._control():
      self._limit = self._limit or _libraries().limit(limits=1)
      self._callers += 1
    try:
      yield
    finally:
      with self._control():
        self._callers -= 1
        if not self._callers:
          self._limit.restore_original_limits()
          self._limit = None

  @contextlib.contextmanager
  def _control(self) -> Iterator[None]:
    """threadpoolctl ignores a limit from any thread but the one that is in control."""
    with self._lock:
      threadpoolctl.OpenBLASController.clear_controlling_thread(force=True)
      yield
      threadpoolctl.OpenBLASController.clear_controlling_thread()


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
  return threadpoolctl.ThreadpoolController().select(user_api="blas")


_single_blas = _SingleBlas()
