"""Local and `tf.io.gfile` paths. TensorFlow is imported only for the latter."""

import contextlib
import glob as local_glob
import os
import pathlib
import shutil
import uuid
from collections.abc import Iterator
from typing import Any

from tfc_inference import errors
from tfc_inference.runtime import startup


def is_remote(path: str) -> bool:
  return "://" in path


def _gfile() -> Any:
  return startup.import_tensorflow().io.gfile


@contextlib.contextmanager
def explained(path: str, action: str) -> Iterator[None]:
  """Turns a failure of the file system into an `Error`."""
  try:
    yield
  except Exception as error:
    is_gfile_error = hasattr(error, "error_code")
    if not (isinstance(error, OSError) or is_gfile_error):
      raise
    raise errors.Error(
        f"{path}: cannot {action} it ({errors.first_line(error)}); check the "
        "path, its permissions and the free space") from error


def exists(path: str) -> bool:
  with explained(path, "reach"):
    return _gfile().exists(path) if is_remote(path) else os.path.exists(path)


def is_folder(path: str) -> bool:
  with explained(path, "reach"):
    return _gfile().isdir(path) if is_remote(path) else os.path.isdir(path)


def names_in(folder: str) -> list[str]:
  with explained(folder, "list"):
    return sorted((_gfile() if is_remote(folder) else os).listdir(folder))


def make_folder(path: str) -> None:
  with explained(path, "create"):
    if is_remote(path):
      _gfile().makedirs(path)
    else:
      os.makedirs(path or ".", exist_ok=True)


def glob(pattern: str) -> list[str]:
  """The files that match, sorted. Matching nothing is an error."""
  with explained(pattern, "list"):
    paths = (_gfile().glob(pattern) if is_remote(pattern)
             else local_glob.glob(os.path.expanduser(pattern), recursive=True))
  paths = sorted({path for path in paths if not is_folder(path)})
  if not paths:
    raise errors.Error(
        f"{pattern}: no file matches; give a quoted pattern like 'photos/*.png'")
  return paths


def identity(path: str) -> object:
  """Equal for two paths that lead to the same file."""
  path = path.removeprefix("file://")
  if is_remote(path):
    return path
  try:
    status = os.stat(path)
  except OSError:
    return os.path.realpath(path)
  return status.st_dev, status.st_ino


def is_inside(path: str, folder: str) -> bool:
  """Whether `path` stays in `folder` once links are followed."""
  return is_remote(path) or pathlib.Path(path).resolve().is_relative_to(
      pathlib.Path(folder).resolve())


def read(path: str) -> bytes:
  opener = _gfile().GFile if is_remote(path) else open
  with explained(path, "read"), opener(path, "rb") as file:
    return file.read()


def temporary_beside(path: str) -> str:
  return os.path.join(os.path.dirname(path), f".{uuid.uuid4().hex[:12]}.partial")


def rename(source: str, target: str) -> None:
  if is_remote(source):
    _gfile().rename(source, target, overwrite=True)
  else:
    os.replace(source, target)


def check_writable(path: str) -> None:
  """Fails now, not after long work, if nothing can be created at `path`."""
  if _is_stream(path):
    return
  make_folder(os.path.dirname(path))
  if not is_remote(path):
    probe = temporary_beside(path)
    with explained(path, "write"):
      open(probe, "xb").close()
      os.remove(probe)


def write(path: str, data: bytes) -> None:
  """Makes `data` appear at `path` whole or not at all."""
  make_folder(os.path.dirname(path))
  with explained(path, "write"):
    if is_remote(path):
      temporary = temporary_beside(path)
      with _gfile().GFile(temporary, "wb") as file:
        file.write(data)
      rename(temporary, path)
    elif _is_stream(path):
      with open(path, "wb") as file:
        file.write(data)
    else:
      _replace(os.path.realpath(path), data)


def _is_stream(path: str) -> bool:
  """True for pipes and devices, which a rename would destroy."""
  return os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))


def _replace(path: str, data: bytes) -> None:
  temporary = temporary_beside(path)
  try:
    with open(temporary, "xb") as file:
      file.write(data)
      file.flush()
      os.fsync(file.fileno())
    if os.path.isfile(path):
      shutil.copymode(path, temporary)
    os.replace(temporary, path)
  finally:
    with contextlib.suppress(FileNotFoundError):
      os.remove(temporary)
