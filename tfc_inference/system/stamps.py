"""What an output takes over from its input: the date, and who may read it."""

import contextlib
import dataclasses
import os
import stat
from collections.abc import Iterable

# Where Linux keeps the permissions of single users and groups.
_ACL = "system.posix_acl_access"


@dataclasses.dataclass(frozen=True)
class Stamp:
  """A file's permission bits, user and group IDs, modification time and POSIX access list."""

  mode: int
  owner: int
  group: int
  modified_ns: int
  acl: bytes = b""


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
  return Stamp(status.st_mode & kept, status.st_uid, status.st_gid, status.st_mtime_ns, acl)


def joint(stamps: Iterable[Stamp | None]) -> Stamp | None:
  """The stamp for an output of several inputs: the latest date, and the readers that all have."""
  result = None
  for stamp in filter(None, stamps):
    result = dataclasses.replace(narrowed(result or stamp, stamp),
                                 modified_ns=max((result or stamp).modified_ns, stamp.modified_ns))
  return result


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
  if (mode := narrowed(own, stamp).mode | own.mode & stat.S_IRWXU) != own.mode:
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
      set_readers(descriptor, stamp)
    finally:
      os.close(descriptor)
