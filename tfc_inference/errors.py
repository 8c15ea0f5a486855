"""How the package tells its user that something is wrong."""

import contextlib
import logging
import re
from collections.abc import Iterator

log = logging.getLogger("tfc_inference")
# How CUDA, cuDNN, cuBLAS, XLA, oneDNN and a copy to a GPU say it, inside errors of any type.
# cuDNN gives no reasons with "No algorithm worked!" when none had room to be tried.
_NO_MEMORY = re.compile(
    r"[Oo]ut of memory|OUT_OF_MEMORY|\bOOM\b|RESOURCE_EXHAUSTED|ALLOC(ATION)?_FAILED|bad_alloc"
    r"|([Ff]ailed to|[Uu]nable to|[Cc]ould not) allocate|allocation failed|exception:Status: 1,"
    r"|Dst tensor is not initialized|No algorithm worked!(?! +Error messages)")


class Error(ValueError):
  """Bad input. The message is one line with the cause and the remedy."""


def damaged(detail: str) -> Error:
  return Error(f"the file is damaged or cut short ({detail}); get a new copy")


def first_line(error: BaseException) -> str:
  """What a library's exception says, short enough to quote."""
  text = getattr(error, "strerror", None) or str(error)
  return (text.strip().splitlines() or [type(error).__name__])[0][:200]


def printable(text: str) -> str:
  """Escapes what a file's name could use to break a line or steer a terminal."""
  return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


@contextlib.contextmanager
def about(path: str) -> Iterator[None]:
  """Puts `path` in front of the message of any `Error` raised inside."""
  try:
    yield
  except Error as error:
    if str(error).startswith(f"{path}: "):
      raise
    raise Error(f"{path}: {error}") from error


def is_out_of_memory(error: BaseException) -> bool:
  kinds = {kind.__name__ for kind in type(error).__mro__}  # TensorFlow may not be imported.
  return bool(kinds & {"MemoryError", "ResourceExhaustedError"}
              or ("OpError" in kinds and _NO_MEMORY.search(str(error))))
