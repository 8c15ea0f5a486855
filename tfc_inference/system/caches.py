"""The user's own folder for files that can be made again."""

import os
import stat


def folder(name: str) -> str:
  home = (os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME")
          or os.path.join("~", ".cache"))
  return os.path.expanduser(os.path.join(home, "tfc-inference", name))


def is_private(path: str) -> bool:
  """Whether no other user can write to it. What a cache holds is code that will run."""
  if os.name == "nt":  # Its modes say nothing, and a user's own folders are private.
    return True
  status = os.stat(path)
  return not (status.st_uid not in (0, os.getuid()) or status.st_mode & stat.S_IWOTH
              or (status.st_mode & stat.S_IWGRP and not _is_own_group(status.st_gid)))


def _is_own_group(number: int) -> bool:
  """Many systems give each user a group, and let it write to new files."""
  import grp
  import pwd
  try:
    group = grp.getgrgid(number)
    return {group.gr_name, *group.gr_mem} == {pwd.getpwuid(os.getuid()).pw_name}
  except KeyError:
    return False
