"""Local and `tf.io.gfile` paths, and `-`. TensorFlow is imported only for a remote path.

A remote path may be in an object store. There a rename is a copy, and a folder is only the start
of some files' names.
"""

import contextlib
import errno
import os
import pathlib
import posixpath
import re
import sys
import time
import uuid
from collections.abc import Iterable, Iterator
from typing import Any

from tfc_inference import errors
from tfc_inference.system import stamps, startup

# Standard input or output.
STANDARD = "-"
_STANDARD_OUTPUT = (STANDARD, "/dev/stdout", "/dev/fd/1")
_TEMPORARY = re.compile(r"\.[0-9a-f]{12}\.partial")
_UNKNOWN_SCHEME = re.compile(r"File system scheme '(.*?)' not implemented")
SEPARATORS = os.sep + (os.altsep or "")
# Windows renames nothing over an open file, and virus scanners open new ones for a moment.
_RENAME_PAUSES = (.05, .2, 1.) if os.name == "nt" else ()


def is_remote(path: str) -> bool:
  return "://" in path


def plain(path: str) -> str:
  """The path without `file://`, which would hide that it is local and has a stamp."""
  return path.removeprefix("file://") if path.startswith("file:///") and os.sep == "/" else path


def is_standard_output(path: str | None) -> bool:
  return path in _STANDARD_OUTPUT


def is_stream(path: str) -> bool:
  """True for pipes and devices, which can be read only once, and which a rename would destroy."""
  return is_standard_output(path) or (
      os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)))


def join(folder: str, *names: str) -> str:
  """`os.path.join`, but a remote path has slashes on any system."""
  return (posixpath if is_remote(folder) else os.path).join(folder, *names)


def gfile() -> Any:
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
    raise errors.Error(failure(path, action, error)) from error


def failure(path: str, action: str, error: Exception) -> str:
  """The one-line message for a failure to `action` a path, such as "read" or "list"."""
  if scheme := _UNKNOWN_SCHEME.search(str(error)):
    return (f"{path}: this TensorFlow has no file system for {scheme[1]}://; mount the store, "
            "and give its local path")
  if getattr(error, "errno", None) == errno.ENAMETOOLONG:
    return f"{path}: this name is too long for the file system; use a shorter one"
  return (f"{path}: cannot {action} it ({errors.first_line(error)}); check the path, its "
          "permissions and the free space")


def exists(path: str) -> bool:
  if not is_remote(path):
    return os.path.exists(path)
  with explained(path, "reach"):
    return gfile().exists(path) or is_folder(path)


def is_folder(path: str) -> bool:
  if not is_remote(path):
    return os.path.isdir(path)
  with explained(path, "reach"):
    return gfile().isdir(path) or (not gfile().exists(path) and bool(names_in(path)))


def names_in(folder: str) -> list[str]:
  """The sorted names of a folder's files and subfolders."""
  with explained(folder, "list"):
    if not is_remote(folder):
      return sorted(os.listdir(folder))
    with contextlib.suppress(startup.import_tensorflow().errors.NotFoundError):
      return sorted({name.rstrip("/") for name in gfile().listdir(folder)} - {""})
  return []


def names_under(folder: str) -> list[str]:
  """The names of the files at any depth, relative to `folder` and with slashes."""
  names = []
  for name in names_in(folder):
    path = join(folder, name)
    names += [f"{name}/{inner}" for inner in names_under(path)] if is_folder(path) else [name]
  return names


def make_folder(path: str) -> None:
  with explained(path, "create"):
    if is_remote(path):
      gfile().makedirs(path)
    else:
      os.makedirs(path or ".", exist_ok=True)


def is_temporary(path: str) -> bool:
  """True for what a killed `write` leaves behind."""
  return bool(_TEMPORARY.search(path))


def identity(path: str) -> object:
  """A key that is equal for two paths that lead to the same file."""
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
    with (gfile().GFile if is_remote(path) else open)(path, "rb") as file:
      return file.read(limit)


def stamp_of(path: str) -> stamps.Stamp | None:
  return None if path == STANDARD else stamps.of(plain(path))


def stamp_for_names(sources: Iterable[str], path: str) -> stamps.Stamp | None:
  """The stamp for a file at `path` that lists the names of the files `sources`."""
  return stamps.for_names(_local_folders(sources), os.path.dirname(plain(path)))


def hide_names(sources: Iterable[str], folder: str) -> None:
  """Readies `folder` for outputs that are named after the files `sources`."""
  if not is_remote(folder := plain(folder)):
    stamps.hide_names(_local_folders(sources), folder or os.curdir)


def _local_folders(paths: Iterable[str]) -> set[str]:
  return {os.path.dirname(path) or os.curdir for path in map(plain, paths) if not is_remote(path)}


def temporary_beside(path: str) -> str:
  return join(os.path.dirname(path), f".{uuid.uuid4().hex[:12]}.partial")


def rename(source: str, target: str) -> None:
  """Moves a file over another, or a local folder to a free name."""
  if is_remote(source):
    gfile().rename(source, target, overwrite=True)
    return
  for pause in _RENAME_PAUSES:
    with contextlib.suppress(PermissionError):
      return os.replace(source, target)
    time.sleep(pause)
  os.replace(source, target)


def remove(path: str) -> None:
  with explained(path, "remove"):
    (gfile() if is_remote(path) else os).remove(path)


def check_writable(path: str) -> None:
  """Fails now, not after long work, if nothing can be created at `path`."""
  if is_stream(path):
    return
  make_folder(os.path.dirname(path))
  check_length(path)
  with explained(path, "write"), _temporary(path, b""):
    pass


def check_length(path: str) -> None:
  """Fails if the name is too long for its folder, provided that the folder exists."""
  if not is_remote(local := plain(path)):
    with explained(path, "write"), contextlib.suppress(FileNotFoundError):
      os.lstat(local)


def write(path: str, data: bytes, stamp: stamps.Stamp | None = None) -> None:
  """Makes `data` appear at `path` whole or not at all, and creates its folder.

  The file gets the date and permissions of `stamp`, but no reader that a file it replaces lacked.
  """
  with explained(path, "write"):
    if is_standard_output(path):
      sys.stdout.buffer.write(data)
      sys.stdout.buffer.flush()
    elif is_stream(path):
      with open(path, "wb") as file:
        file.write(data)
    else:
      earlier = stamps.of(target := _target(path))
      readers = stamps.narrowed(stamps.at(stamp, target), earlier) if stamp else earlier
      with _temporary(target, data, readers) as temporary:
        if stamp:
          stamps.set_date(temporary, stamp)
        rename(temporary, target)


def create(path: str, data: bytes, stamp: stamps.Stamp | None = None) -> bool:
  """`write`, unless the name is taken. Of two processes that try at once, one gets False."""
  with explained(path, "write"), _temporary(
      target := _target(path), data, stamp and stamps.at(stamp, target)) as temporary:
    if is_remote(target):  # `gfile` has no such operation, so a narrow race remains.
      if exists(target):
        return False
      rename(temporary, target)
      return read(target) == data
    if stamp:
      stamps.set_date(temporary, stamp)
    try:
      _rename_to_free_name(temporary, target)
    except FileExistsError:
      return False
    return True


def _rename_to_free_name(source: str, target: str) -> None:
  try:
    os.link(source, target)
  except FileExistsError:
    raise
  except OSError:  # FAT and some network folders have no hard links.
    open(target, "xb").close()
    rename(source, target)


def _target(path: str) -> str:
  """Creates the folder of `path`, and returns the path with its links resolved."""
  make_folder(os.path.dirname(path := plain(path)))
  return path if is_remote(path) else os.path.realpath(path)


@contextlib.contextmanager
def _temporary(beside: str, data: bytes, readers: stamps.Stamp | None = None) -> Iterator[str]:
  """Yields the path of a closed file that holds `data`, and removes it afterwards."""
  path, mode = temporary_beside(beside), 0o600 if readers else 0o666
  try:
    if is_remote(path):
      with gfile().GFile(path, "wb") as file:
        file.write(data)
    else:
      with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        if readers:
          stamps.set_readers(file.fileno(), readers)
        if data:
          file.write(data)
          file.flush()
          os.fsync(file.fileno())
    yield path
  finally:
    with contextlib.suppress(errors.Error):  # It was renamed, or the first failure says more.
      remove(path)


@contextlib.contextmanager
def locked(path: str, seconds: float) -> Iterator[bool]:
  """Holds a lock on the file at `path`. Yields False if another holds it for all of `seconds`.

  Object stores and some network file systems have no locks, and there it yields True.
  """
  import filelock  # Most commands need none, and it takes 40 ms to import.
  with contextlib.ExitStack() as stack:
    is_free = True
    if not is_remote(path := plain(path)):
      try:
        stack.enter_context(filelock.FileLock(_target(path), seconds))
      except (OSError, NotImplementedError, errors.Error) as error:
        is_free = not isinstance(error, filelock.Timeout)
    yield is_free
