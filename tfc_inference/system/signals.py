"""Lets SIGTERM from a cluster and SIGHUP from a closed terminal end a command as SIGINT does."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

_ENDING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP")
           if hasattr(signal, name)]
# Those that have come within `as_interrupts`.
_received: list[int] = []


@contextlib.contextmanager
def as_interrupts() -> Iterator[list[int]]:
  """Makes these signals raise `KeyboardInterrupt`. Yields a list that takes their numbers."""
  def interrupt(number: int, frame: Any) -> None:
    _received.append(number)
    raise KeyboardInterrupt

  try:
    with _handled_by(interrupt):
      yield _received
  finally:
    _received.clear()


def check() -> None:
  """Raises the interrupt again, if one came. A library may have made an error of its own of it."""
  if _received:
    raise KeyboardInterrupt


@contextlib.contextmanager
def held() -> Iterator[None]:
  """Delays these signals until the block ends."""
  received: list[int] = []
  with _handled_by(lambda number, frame: received.append(number)):
    yield
  if received:
    signal.raise_signal(received[0])


@contextlib.contextmanager
def _handled_by(handler: Callable[[int, Any], None]) -> Iterator[None]:
  """Sets their handler for a block. A signal that is ignored, as under `nohup`, stays so."""
  is_main = threading.current_thread() is threading.main_thread()
  earlier = {number: signal.signal(number, handler) for number in _ENDING
             if is_main and signal.getsignal(number) not in (signal.SIG_IGN, None)}
  try:
    yield
  finally:
    for number, own in earlier.items():
      signal.signal(number, own)


def reclaim() -> None:
  """Puts Python's handlers back, after compiled code has set its own."""
  if threading.current_thread() is threading.main_thread():
    for number in _ENDING:
      if (handler := signal.getsignal(number)) is not None:
        signal.signal(number, handler)
