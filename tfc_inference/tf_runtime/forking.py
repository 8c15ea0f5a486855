"""TensorFlow's threads do not survive a fork, and a call in the child would hang."""

import os

from tfc_inference import errors

_user: int | None = None


def check() -> None:
  """Call this before a model uses TensorFlow."""
  global _user
  if _user not in (None, os.getpid()):
    raise errors.Error("this process was forked from one that had used TensorFlow, which would "
                       "hang in it; start workers with multiprocessing's 'spawn' method")
  _user = os.getpid()
