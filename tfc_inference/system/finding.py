"""Finds the files that match a pattern or lie under a folder, local or remote.

Unlike Python's `glob`, it enters no folder twice, and reports those that it cannot list.
"""

import contextlib
import errno
import fnmatch
import os
import pathlib
import re
from collections.abc import Iterator, Sequence

from tfc_inference import errors
from tfc_inference.system import files, startup

_WILDCARD = re.compile(r"[*?[]")
_ANY_DEPTH = "**"
# An error message for each folder that could not be listed.
Unreadable = dict[str, str]


def glob(pattern: str) -> list[str]:
  """The files that match, sorted. No match is an error, and an unreadable folder a warning."""
  paths, unreadable = search(pattern)
  for text in unreadable.values():
    if not paths:
      raise errors.Error(text)
    errors.log.warning("%s", text)
  return paths


def search(pattern: str) -> tuple[list[str], Unreadable]:
  """The files that match, sorted, and the unreadable folders. Raises if there are neither."""
  unreadable: Unreadable = {}
  with files.explained(pattern, "list"):
    is_folder = files.gfile().isdir if files.is_remote(files.plain(pattern)) else os.path.isdir
    paths = sorted(os.path.join(".", path) if path == files.STANDARD else path
                   for path in set(_matches(_with_literal_brackets(pattern), unreadable))
                   if not (files.is_temporary(path) or is_folder(files.plain(path))
                           or files.plain(path) in unreadable))
  if not paths and not unreadable:
    raise errors.Error(f"{pattern}: no file matches; give a quoted pattern like 'photos/*.png'")
  if _ANY_DEPTH in pattern and not files.is_remote(files.plain(pattern)):
    paths = _each_once(paths)
  return paths, dict(sorted(unreadable.items()))


def tree(folder: str) -> tuple[list[str], Unreadable]:
  """All files under a folder, as sorted relative names with slashes, and the unreadable folders."""
  unreadable: Unreadable = {}
  names = files.names_under(folder) if files.is_remote(folder := files.plain(folder)) else [
      path.removeprefix(folder).lstrip(files.SEPARATORS).replace(os.sep, "/")
      for _, paths in _walk(folder, unreadable, with_hidden=True) for path in paths]
  return (sorted(name for name in names if not files.is_temporary(name)),
          dict(sorted(unreadable.items())))


def fixed_start(pattern: str) -> str:
  """The folder before the pattern's first wildcard."""
  return os.path.dirname(_WILDCARD.split(os.path.expanduser(pattern))[0])


def _walk(root: str, unreadable: Unreadable, with_hidden: bool) -> Iterator[tuple[str, list[str]]]:
  """Yields `root` and each folder under it once, with the paths of its files."""
  seen, tops = set[str](), [root]

  def note(error: OSError) -> None:
    if (real := os.path.realpath(error.filename)) not in seen:
      seen.add(real)
      _note(unreadable, error.filename[skip:], error)

  for top in tops:  # Links are added to it, so a folder with two paths is found by its own.
    skip = 0 if top else len("./")
    for folder, subfolders, names in os.walk(top or os.curdir, onerror=note):
      if (real := os.path.realpath(folder := folder[skip:])) in seen:
        subfolders.clear()
        continue
      seen.add(real)
      for listed in (subfolders, names):
        listed[:] = sorted((name for name in listed if with_hidden or name[0] != "."), reverse=True)
      paths = [os.path.join(folder, name) for name in names + subfolders]
      for link in sorted(filter(os.path.islink, paths)):
        try:
          target = os.path.realpath(link, strict=True)
        except OSError as error:  # A link into a closed folder may stand for a whole tree.
          _note(unreadable, link, error)
          continue
        # A link to a folder above is a loop, and would bring in all that lies beside this one.
        if not any(files.is_inside(place, target) for place in (folder, root)):
          tops.append(link)
      yield folder, [path for path in paths[:len(names)] if path not in unreadable]


def _note(unreadable: Unreadable, folder: str, error: OSError) -> None:
  """Records why a folder could not be listed, unless it is no folder at all."""
  if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
    unreadable[folder or os.curdir] = files.failure(folder or os.curdir, "list", error)


def _matches(pattern: str, unreadable: Unreadable) -> list[str]:
  """The files and folders that a local or remote pattern names, in any order."""
  if not files.is_remote(local := files.plain(pattern)):
    return [pattern.removesuffix(local) + path
            for path in _local_matches(os.path.expanduser(local), unreadable)]
  if _ANY_DEPTH in pattern.split("/"):  # TensorFlow takes it for one level.
    start = fixed_start(pattern.replace(r"\[", "["))
    parts = pattern.replace(r"\[", "[[]").removeprefix(start).lstrip("/").split("/")
    return [files.join(start, name) for name in files.names_under(start)
            if _fits(name.split("/"), parts)]
  with contextlib.suppress(startup.import_tensorflow().errors.NotFoundError):
    return files.gfile().glob(pattern)
  return []


def _local_matches(pattern: str, unreadable: Unreadable, is_head: bool = False) -> Iterator[str]:
  """Expands one part of the pattern at a time, so no folder is listed that cannot hold a match."""
  head, tail = os.path.split(pattern)
  has_choice = head != pattern and _WILDCARD.search(head)
  for folder in _local_matches(head, unreadable, is_head=True) if has_choice else [head]:
    try:
      if tail == _ANY_DEPTH:
        for inner, paths in _walk(folder, unreadable, with_hidden=False):
          yield from [inner] if is_head else paths
      elif _WILDCARD.search(tail):
        names = fnmatch.filter((entry.name for entry in os.scandir(folder or os.curdir)), tail)
        yield from (os.path.join(folder, name) for name in names
                    if tail.startswith(".") or not name.startswith("."))
      else:
        os.lstat(path := os.path.join(folder, tail) if has_choice else pattern)
        yield path
    except OSError as error:
      _note(unreadable, folder, error)


def _fits(names: Sequence[str], parts: Sequence[str]) -> bool:
  """Whether a path matches a pattern, both split at their slashes."""
  if not parts:
    return not names
  if parts[0] == _ANY_DEPTH:
    return any(_fits(names[depth:], parts[1:]) for depth in range(len(names) + 1))
  return bool(names) and fnmatch.fnmatchcase(names[0], parts[0]) and _fits(names[1:], parts[1:])


def _each_once(paths: list[str]) -> list[str]:
  """Where several paths lead to one folder, keeps the files of the one with the fewest links."""
  def links(folder: str) -> tuple[int, str]:
    path = pathlib.PurePath(files.plain(folder))
    return sum(map(os.path.islink, [path, *path.parents])), folder

  folders = sorted(set(map(os.path.dirname, paths)), key=links, reverse=True)
  best = {os.path.realpath(files.plain(folder)): folder for folder in folders}
  kept = set(best.values())
  return [path for path in paths if os.path.dirname(path) in kept]


def _with_literal_brackets(pattern: str) -> str:
  """Escapes the brackets that a file or folder has in its name. The rest are sets of characters."""
  bracket = r"\[" if files.is_remote(files.plain(pattern)) else "[[]"
  parts = re.split(f"([{re.escape(files.SEPARATORS)}])", pattern)
  for index, part in enumerate(parts):
    if "[" in part:
      literal = [*parts[:index], part.replace("[", bracket), *parts[index + 1:]]
      # An object store lists no folders, so there only the whole pattern matches.
      if _matches("".join(literal[:index + 1]), {}) or _matches("".join(literal), {}):
        parts[index] = literal[index]
  return "".join(parts)
