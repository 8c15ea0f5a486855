"""Local and `tf.io.gfile` paths, and `-`. TensorFlow is imported only for a remote path.

A remote path may be in an object store. There a rename is a copy, and a folder is only the start
of some files' names.
"""

import contextlib
import glob as local_glob
import os
import pathlib
import posixpath
import re
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from typing import Any

from tfc_inference import errors
from tfc_inference.system import startup

# Standard input or output.
STANDARD = "-"
_STANDARD_OUTPUT = (STANDARD, "/dev/stdout", "/dev/fd/1")
_TEMPORARY = re.compile(r"\.[0-9a-f]{12}\.partial")
SEPARATORS = os.sep + (os.altsep or "")
# Windows renames nothing over an open file, and virus scanners open new ones for a moment.
_RENAME_PAUSES = (.05, .2, 1.) if os.name == "nt" else ()


def is_remote(path: str) -> bool:
  return "://" in path


def is_standard_output(path: str | None) -> bool:
  return path in _STANDARD_OUTPUT


def is_stream(path: str) -> bool:
  """True for pipes and devices, which can be read only once, and which a rename would destroy."""
  return is_standard_output(path) or (
      os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)))


def join(folder: str, *names: str) -> str:
  """A remote path has slashes on any system."""
  return (posixpath if is_remote(folder) else os.path).join(folder, *names)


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
  if not is_remote(path):
    return os.path.exists(path)
  with explained(path, "reach"):
    return _gfile().exists(path) or is_folder(path)


def is_folder(path: str) -> bool:
  if not is_remote(path):
    return os.path.isdir(path)
  with explained(path, "reach"):
    return _gfile().isdir(path) or (not _gfile().exists(path) and bool(names_in(path)))


def names_in(folder: str) -> list[str]:
  with explained(folder, "list"):
    if not is_remote(folder):
      return sorted(os.listdir(folder))
    with contextlib.suppress(startup.import_tensorflow().errors.NotFoundError):
      return sorted({name.rstrip("/") for name in _gfile().listdir(folder)} - {""})
  return []


def names_under(folder: str) -> list[str]:
  """The files at any depth, with slashes."""
  names = []
  for name in names_in(folder):
    path = join(folder, name)
    names += [f"{name}/{inner}" for inner in names_under(path)] if is_folder(path) else [name]
  return names


def make_folder(path: str) -> None:
  with explained(path, "create"):
    if is_remote(path):
      _gfile().makedirs(path)
    else:
      os.makedirs(path or ".", exist_ok=True)


def glob(pattern: str) -> list[str]:
  """The files that match, sorted. Matching nothing is an error."""
  with explained(pattern, "list"):
    found = set(_matches(_with_literal_brackets(pattern)))
    is_a_folder = _gfile().isdir if is_remote(pattern) else os.path.isdir
    paths = sorted(os.path.join(".", path) if path == STANDARD else path for path in found
                   if not (_TEMPORARY.search(path) or is_a_folder(path)))
  if not paths:
    raise errors.Error(
        f"{pattern}: no file matches; give a quoted pattern like 'photos/*.png'")
  return paths


def _matches(pattern: str) -> list[str]:
  if not is_remote(pattern):
    return local_glob.glob(os.path.expanduser(pattern), recursive=True)
  with contextlib.suppress(startup.import_tensorflow().errors.NotFoundError):
    return _gfile().glob(pattern)
  return []


def _with_literal_brackets(pattern: str) -> str:
  """Brackets are a set of characters only where no file or folder has them in its name."""
  bracket = r"\[" if is_remote(pattern) else "[[]"
  parts = re.split(f"([{re.escape(SEPARATORS)}])", pattern)
  for index, part in enumerate(parts):
    if "[" in part:
      literal = [*parts[:index], part.replace("[", bracket), *parts[index + 1:]]
      # An object store lists no folders, so there only the whole pattern matches.
      if _matches("".join(literal[:index + 1])) or _matches("".join(literal)):
        parts[index] = literal[index]
  return "".join(parts)


def identity(path: str) -> object:
  """Equal for two paths that lead to the same file."""
  path = path.removeprefix("file://")
  if is_remote(path):
    return path
  with contextlib.suppress(OSError):
    # Some file systems of Windows number no files.
    if (status := os.stat(path)).st_ino:
      return status.st_dev, status.st_ino
  return os.path.normcase(os.path.realpath(path))


def is_inside(path: str, folder: str) -> bool:
  """Whether `path` stays in `folder` once links are followed."""
  return is_remote(path) or pathlib.Path(path).resolve().is_relative_to(
      pathlib.Path(folder).resolve())


def read(path: str, limit: int = -1) -> bytes:
  """The contents, or their first `limit` bytes."""
  with explained(path, "read"):
    if path == STANDARD:
      return sys.stdin.buffer.read(limit)
    with (_gfile().GFile if is_remote(path) else open)(path, "rb") as file:
      return file.read(limit)


def temporary_beside(path: str) -> str:
  return join(os.path.dirname(path), f".{uuid.uuid4().hex[:12]}.partial")


def rename(source: str, target: str) -> None:
  """Moves a file over another, or a local folder to a free name."""
  if is_remote(source):
    _gfile().rename(source, target, overwrite=True)
    return
  for pause in _RENAME_PAUSES:
    with contextlib.suppress(PermissionError):
      return os.replace(source, target)
    time.sleep(pause)
  os.replace(source, target)


def remove(path: str) -> None:
  with explained(path, "remove"):
    (_gfile() if is_remote(path) else os).remove(path)


def check_writable(path: str) -> None:
  """Fails now, not after long work, if nothing can be created at `path`."""
  if is_stream(path):
    return
  make_folder(os.path.dirname(path))
  with explained(path, "write"), _temporary(path, b""):
    pass


def write(path: str, data: bytes) -> None:
  """Makes `data` appear at `path` whole or not at all."""
  with explained(path, "write"):
    if is_standard_output(path):
      sys.stdout.buffer.write(data)
      sys.stdout.buffer.flush()
    elif is_stream(path):
      with open(path, "wb") as file:
        file.write(data)
    else:
      make_folder(os.path.dirname(path))
      target = path if is_remote(path) else os.path.realpath(path)
      with _temporary(target, data) as temporary:
        if os.path.isfile(target):
          shutil.copymode(target, temporary)
        rename(temporary, target)


@contextlib.contextmanager
def _temporary(beside: str, data: bytes) -> Iterator[str]:
  """A closed file that holds `data`, and that is gone afterwards."""
  path = temporary_beside(beside)
  try:
    if is_remote(path):
      with _gfile().GFile(path, "wb") as file:
        file.write(data)
    else:
      with open(path, "xb") as file:
        file.write(data)
        if data:
          file.flush()
          os.fsync(file.fileno())
    yield path
  finally:
    with contextlib.suppress(errors.Error):  # It was renamed, or the first failure says more.
      remove(path)
