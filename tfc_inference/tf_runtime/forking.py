"""TensorFlow's threads do not survive a fork, and a call in the child would hang."""

import os

from tfc_inference import errors

_user: int | None = None


def check() -> None:
  """Call this before using a model."""
  global _user
  if _user not in (None, os.getpid()):
    raise errors.Error("this process was forked from one that had used a model, and TensorFlow "
                       "would hang in it; start workers with multiprocessing's 'spawn' method")
  _user = os.getpid()
