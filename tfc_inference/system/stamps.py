"""What an output takes over from its input: the date, and who may read it or see its name.

A file is guarded by its own permissions and by those of each folder on the way to it.
"""

import contextlib
import dataclasses
import os
import pathlib
import stat
import struct
import time
from collections.abc import Iterable

from tfc_inference import errors

# Where Linux keeps the permissions of single users and groups.
_ACL = "system.posix_acl_access"
# The bits that let the group and the others list a folder, and those that let them enter it.
_LIST, _ENTER = 0o044, 0o011


@dataclasses.dataclass(frozen=True)
class Stamp:
  """A file's permission bits, user and group IDs, modification time and POSIX access list.

  `origins` are the real paths of the files that it was taken from.
  """

  mode: int
  owner: int
  group: int
  modified_ns: int
  acl: bytes = b""
  origins: frozenset[str] = frozenset()


def of(path: str) -> Stamp | None:
  """The stamp of a local file or folder, or None for anything else."""
  try:
    status = os.stat(path)
  except (OSError, ValueError):
    return None
  if not (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)):
    return None
  acl = b""
  with contextlib.suppress(OSError, AttributeError):
    acl = os.getxattr(path, _ACL)
  # In a folder that all may write to, the sticky bit keeps them from each other's files.
  kept = 0o1777 if stat.S_ISDIR(status.st_mode) else 0o777
  return Stamp(status.st_mode & kept, status.st_uid, status.st_gid, status.st_mtime_ns, acl,
               frozenset([os.path.realpath(path)]))


def joint(stamps: Iterable[Stamp | None]) -> Stamp | None:
  """The stamp for an output of several inputs: the latest date, and the readers that all have."""
  result = None
  for stamp in filter(None, stamps):
    earlier = result or stamp
    result = dataclasses.replace(narrowed(earlier, stamp), origins=earlier.origins | stamp.origins,
                                 modified_ns=max(earlier.modified_ns, stamp.modified_ns))
  return result


def at(stamp: Stamp, path: str) -> Stamp:
  """The stamp for an output at `path`: without the readers whom its input's folders kept out."""
  for gate in _bypassed(map(os.path.dirname, stamp.origins),
                        os.path.dirname(os.path.realpath(path))):
    admitted = gate.mode & gate.mode >> 2 & _ENTER
    stamp = narrowed(stamp, dataclasses.replace(gate, mode=0o1700 | 7 * admitted))
    if stamp.owner != gate.owner:  # The file's own user may have been kept out too.
      stamp = dataclasses.replace(stamp, owner=os.geteuid())
  return stamp


def for_names(sources: Iterable[str], folder: str) -> Stamp | None:
  """The stamp for a file in `folder` that lists names from `sources`. None if all may see them.

  `sources` are the folders that list these names, or the files that hold them.
  """
  sources = set(sources)
  # A folder that can be entered and not listed hides its names, and not a file in it.
  is_unlisted = any(stat.S_ISDIR(mode := os.stat(source).st_mode) and mode & ~mode >> 2 & _ENTER
                    for source in sources if os.path.exists(source))
  if is_unlisted or _bypassed(sources, folder):
    return Stamp(0o600, os.geteuid(), os.getegid(), time.time_ns())
  return None


def hide_names(sources: Iterable[str], folder: str) -> None:
  """Readies `folder` for files named as in `sources`, so that no name gains a reader."""
  if (own := of(folder)) is None:
    with contextlib.suppress(OSError, ValueError):  # Its next writer reports it.
      if for_names(sources, folder):
        os.makedirs(folder, 0o700)
  elif own.mode & _LIST and os.path.isdir(folder) and _bypassed(sources, folder):
    with contextlib.suppress(OSError):
      if own.owner == os.geteuid() and not own.mode & stat.S_ISVTX:
        os.chmod(folder, os.stat(folder).st_mode & ~_LIST)
        errors.log.warning("%s gets names that were private, so now only you can list it", folder)
        return
    errors.log.warning("%s is a shared folder, and will show names that were private", folder)


def _way_to(paths: Iterable[str]) -> set[str]:
  """The real paths of these and of every folder above them, before and behind any link."""
  def upwards(places: Iterable[str]) -> set[str]:
    return {str(each) for path in map(pathlib.PurePath, places) for each in (path, *path.parents)}

  return upwards(map(os.path.realpath, upwards(map(os.path.abspath, set(paths)))))


def _bypassed(sources: Iterable[str], folder: str) -> list[Stamp]:
  """The stamps on the way to `sources` that keep out somebody who can get into `folder`."""
  def is_as_strict(guard: Stamp, gate: Stamp) -> bool:
    lost = guard.mode & ~narrowed(guard, gate).mode
    return guard.owner in (gate.owner, os.geteuid()) and not lost & (_LIST | _ENTER)

  before, after = _way_to(sources), _way_to([os.path.realpath(folder)])
  guards = _gates(after - before)
  return [gate for gate in _gates(before - after)
          if not any(is_as_strict(guard, gate) for guard in guards)]


def _gates(paths: Iterable[str]) -> list[Stamp]:
  """The stamps of those that somebody cannot both list and enter. For a file, reading is both."""
  gates = []
  for path in sorted(paths) if os.name == "posix" else ():
    if stamp := of(path):
      if os.path.isfile(path):
        stamp = dataclasses.replace(stamp, mode=stamp.mode & ~_ENTER | (stamp.mode & _LIST) >> 2)
      listed = [rights for _, rights, _ in struct.iter_unpack("<HHi", stamp.acl[4:])]
      if any(rights & 5 != 5 for rights in (stamp.mode, stamp.mode >> 3, *listed)):
        gates.append(stamp)
  return gates


def narrowed(stamp: Stamp, limit: Stamp | None) -> Stamp:
  """`stamp`, without the readers that `limit` does not have."""
  if limit is None:
    return stamp
  mode = stamp.mode & limit.mode
  if stamp.acl != limit.acl:
    return dataclasses.replace(stamp, mode=mode & stat.S_IRWXU, acl=b"")
  return dataclasses.replace(
      stamp, mode=mode if stamp.group == limit.group else _for_any_group(mode))


def _for_any_group(mode: int) -> int:
  """Gives a group and the others only what both had."""
  both = mode & mode >> 3 & stat.S_IRWXO
  return mode & ~0o77 | both << 3 | both


def set_readers(descriptor: int, stamp: Stamp) -> None:
  """Gives an open file the stamp's owner and permissions, as far as the system allows."""
  if os.name != "posix":
    return
  with contextlib.suppress(OSError):
    os.fchown(descriptor, -1, stamp.group)
  own = os.fstat(descriptor)
  has_group = own.st_gid == stamp.group
  mode = stamp.mode if has_group else _for_any_group(stamp.mode)
  if not _set_acl(descriptor, stamp.acl if has_group else b"") and stamp.acl:
    mode &= ~0o77
  if own.st_uid != stamp.owner:
    mode |= stat.S_IRUSR  # This user could read the input.
  if stat.S_ISDIR(own.st_mode):
    mode |= stat.S_IRWXU | own.st_mode & stat.S_ISGID  # A job has to write there.
  with contextlib.suppress(OSError):
    os.fchmod(descriptor, mode)
    os.fchown(descriptor, stamp.owner, -1)


def _set_acl(descriptor: int, acl: bytes) -> bool:
  """Sets an access list, or with b"" removes an inherited one. Returns whether one was set."""
  with contextlib.suppress(OSError, AttributeError):
    if acl:
      os.setxattr(descriptor, _ACL, acl)
      return True
    os.removexattr(descriptor, _ACL)
  return False


def set_date(path: str, stamp: Stamp) -> None:
  with contextlib.suppress(OSError, OverflowError):
    os.utime(path, ns=(os.stat(path).st_atime_ns, stamp.modified_ns))


def renew(path: str, stamp: Stamp | None) -> None:
  """Updates an earlier output to its input's new date, and removes readers that the input lost."""
  if stamp is None or (own := of(path)) is None:
    return
  if (mode := narrowed(own, at(stamp, path)).mode | own.mode & stat.S_IRWXU) != own.mode:
    with contextlib.suppress(OSError):
      os.chmod(path, mode)
  if own.modified_ns != stamp.modified_ns:
    set_date(path, stamp)


def make_folder(path: str, stamp: Stamp) -> None:
  """Creates a folder with these permissions, if there is none. Its next writer reports failure."""
  with contextlib.suppress(OSError):
    os.makedirs(path, 0o700 if os.name == "posix" else 0o777)
    descriptor = os.open(path, os.O_RDONLY)
    try:
      set_readers(descriptor, at(stamp, path))
    finally:
      os.close(descriptor)
