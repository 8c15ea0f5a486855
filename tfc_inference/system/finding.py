"""Finds the files that match a pattern or lie under a folder, local or remote."""

import contextlib
import fnmatch
import os
import re
from collections.abc import Sequence

from tfc_inference import errors
from tfc_inference.system import files, startup, walking


def glob(pattern: str) -> list[str]:
  """The files that match, sorted. Matching nothing is an error, and a closed folder a warning."""
  paths, unreadable = search(pattern)
  for text in unreadable.values():
    if not paths:
      raise errors.Error(text)
    errors.log.warning("%s", text)
  return paths


def search(pattern: str) -> tuple[list[str], dict[str, str]]:
  """`glob`, which leaves to its caller the folders that it could not search, and their lines."""
  unreadable: walking.Unreadable = {}
  with files.explained(pattern, "list"):
    found = set(_matches(_with_literal_brackets(pattern), unreadable))
    is_a_folder = files.gfile().isdir if files.is_remote(files.plain(pattern)) else os.path.isdir
    paths = sorted(os.path.join(".", path) if path == files.STANDARD else path for path in found
                   if not (files.is_temporary(path) or is_a_folder(files.plain(path))
                           or path in unreadable))
  if not paths and not unreadable:
    raise errors.Error(
        f"{pattern}: no file matches; give a quoted pattern like 'photos/*.png'")
  return paths, _lines(unreadable)


def tree(folder: str) -> tuple[list[str], dict[str, str]]:
  """`search` for all files under a folder, hidden ones too. Gives their names, with slashes."""
  unreadable: walking.Unreadable = {}
  if files.is_remote(folder := files.plain(folder)):
    names = files.names_under(folder)
  else:
    paths = (os.path.join(inner, name) for inner, own in walking.folders(folder, unreadable)
             for name in own)
    names = [path.removeprefix(folder).lstrip(files.SEPARATORS).replace(os.sep, "/")
             for path in paths if path not in unreadable]
  return sorted(name for name in names if not files.is_temporary(name)), _lines(unreadable)


def _lines(unreadable: walking.Unreadable) -> dict[str, str]:
  return {path: files.failure(path, "list", unreadable[path]) for path in sorted(unreadable)}


def fixed_start(pattern: str) -> str:
  """The folder before the pattern's first wildcard."""
  return os.path.dirname(walking.MAGIC.split(os.path.expanduser(pattern))[0])


def _matches(pattern: str, unreadable: walking.Unreadable) -> list[str]:
  if not files.is_remote(local := files.plain(pattern)):
    return [pattern.removesuffix(local) + path
            for path in walking.matches(os.path.expanduser(local), unreadable)]
  if walking.ANY_DEPTH in pattern.split("/"):  # TensorFlow takes it for one level.
    start = fixed_start(pattern.replace(r"\[", "["))
    parts = pattern.replace(r"\[", "[[]").removeprefix(start).lstrip("/").split("/")
    return [files.join(start, name) for name in files.names_under(start)
            if _fits(name.split("/"), parts)]
  with contextlib.suppress(startup.import_tensorflow().errors.NotFoundError):
    return files.gfile().glob(pattern)
  return []


def _fits(names: Sequence[str], parts: Sequence[str]) -> bool:
  if not parts:
    return not names
  if parts[0] == walking.ANY_DEPTH:
    return any(_fits(names[depth:], parts[1:]) for depth in range(len(names) + 1))
  return bool(names) and fnmatch.fnmatchcase(names[0], parts[0]) and _fits(names[1:], parts[1:])


def _with_literal_brackets(pattern: str) -> str:
  """Brackets are a set of characters only where no file or folder has them in its name."""
  bracket = r"\[" if files.is_remote(files.plain(pattern)) else "[[]"
  parts = re.split(f"([{re.escape(files.SEPARATORS)}])", pattern)
  for index, part in enumerate(parts):
    if "[" in part:
      literal = [*parts[:index], part.replace("[", bracket), *parts[index + 1:]]
      # An object store lists no folders, so there only the whole pattern matches.
      if _matches("".join(literal[:index + 1]), {}) or _matches("".join(literal), {}):
        parts[index] = literal[index]
  return "".join(parts)
