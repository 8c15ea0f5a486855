"""Finds local files. Unlike Python's `glob`, it enters no folder twice and hides no failure."""

import collections
import contextlib
import fnmatch
import os
import pathlib
import re
from collections.abc import Iterator

MAGIC = re.compile(r"[*?[]")
ANY_DEPTH = "**"
# Takes each folder that could not be searched, and the cause.
Unreadable = dict[str, OSError]


def folders(root: str, unreadable: Unreadable, with_hidden: bool = True
            ) -> Iterator[tuple[str, list[str]]]:
  """`root` and each folder under it, with the names of its files.

  Links are followed last, so that a folder with two paths is found by its own.
  """
  seen, direct, linked = set(), [root], collections.deque[str]()
  while direct or linked:
    folder = direct.pop() if direct else linked.popleft()
    if (real := os.path.realpath(folder)) in seen:
      continue
    seen.add(real)
    names = []
    for entry in _entries(folder, unreadable):
      if entry.name.startswith(".") and not with_hidden:
        continue
      path = os.path.join(folder, entry.name)
      if not _is_folder(entry, path, unreadable):
        names.append(entry.name)
      elif not entry.is_symlink():
        direct.append(path)
      elif not _leads_above(path, folder, root):
        linked.append(path)
    yield folder, names


def _leads_above(link: str, *places: str) -> bool:
  """Such a link is a loop, and would bring in all that lies beside the folder."""
  target = os.path.realpath(link)
  return any(pathlib.Path(os.path.realpath(place)).is_relative_to(target) for place in places)


def matches(pattern: str, unreadable: Unreadable) -> list[str]:
  """The files and folders that a shell's pattern names."""
  found = list(_matches(pattern, unreadable, only_folders=False))
  return _each_once(found) if ANY_DEPTH in pattern else found


def _matches(pattern: str, unreadable: Unreadable, only_folders: bool) -> Iterator[str]:
  head, tail = os.path.split(pattern)
  has_choice = head != pattern and MAGIC.search(head)
  for folder in _matches(head, unreadable, True) if has_choice else [head]:
    if tail == ANY_DEPTH:
      for inner, names in folders(folder, unreadable, with_hidden=False):
        yield from [inner] if only_folders else (os.path.join(inner, name) for name in names)
    elif MAGIC.search(tail):
      for entry in _entries(folder, unreadable):
        path = os.path.join(folder, entry.name)
        is_shown = tail.startswith(".") or not entry.name.startswith(".")
        if is_shown and fnmatch.fnmatch(entry.name, tail) and (
            not only_folders or _is_folder(entry, path, unreadable)):
          yield path
    else:
      with _noting(folder, unreadable):
        os.lstat(path := os.path.join(folder, tail) if has_choice else pattern)
        yield path


def _each_once(paths: list[str]) -> list[str]:
  """Of the paths to one folder, keeps the one with the fewest links."""
  def links(folder: str) -> tuple[int, str]:
    path = pathlib.PurePath(folder)
    return sum(map(os.path.islink, [path, *path.parents])), folder

  best = {os.path.realpath(folder): folder
          for folder in sorted(set(map(os.path.dirname, paths)), key=links, reverse=True)}
  kept = set(best.values())
  return [path for path in paths if os.path.dirname(path) in kept]


def _entries(folder: str, unreadable: Unreadable) -> list[os.DirEntry[str]]:
  with _noting(folder, unreadable), os.scandir(folder or os.curdir) as entries:
    return sorted(entries, key=lambda entry: entry.name)
  return []


def _is_folder(entry: os.DirEntry[str], path: str, unreadable: Unreadable) -> bool:
  try:
    return entry.is_dir()
  except PermissionError as error:  # A link into a closed folder may stand for a whole tree.
    unreadable[path] = error
  except OSError:  # A link to itself.
    pass
  return False


@contextlib.contextmanager
def _noting(folder: str, unreadable: Unreadable) -> Iterator[None]:
  try:
    yield
  except (FileNotFoundError, NotADirectoryError):
    pass
  except OSError as error:
    unreadable[folder or os.curdir] = error
