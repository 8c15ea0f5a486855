"""One input and one output of a batch job, and the names that keep outputs apart."""

import collections
import dataclasses
import os
import posixpath
import unicodedata
from collections.abc import Sequence

from tfc_inference.system import files

TFCI = ".tfci"
_SYNONYMS = ({".jpg", ".jpeg", ".jpe", ".jfif"}, {".tif", ".tiff"})


@dataclasses.dataclass(frozen=True)
class Task:
  """The path of an input, and the name of its output below `output_dir`."""

  source: str
  output_dir: str
  name: str

  @property
  def output(self) -> str:
    return files.join(self.output_dir, self.name)


def name_key(path: str) -> str:
  """A key that is equal for files whose base names collide on some file system."""
  return _folded(os.path.basename(path))


def _folded(name: str) -> str:
  return unicodedata.normalize("NFC", name).casefold()


def distinct_names(paths: Sequence[str]) -> list[str]:
  """A name for each path: its base name, behind the folders that tell equal ones apart."""
  counts = collections.Counter(map(name_key, paths))
  whole = list(map(from_root, paths))
  root = posixpath.commonpath(list(map(posixpath.dirname, whole)) or ["/"])
  return [posixpath.basename(path) if counts[name_key(path)] == 1
          else path.removeprefix(root).lstrip("/") for path in whole]


def from_root(path: str) -> str:
  """The absolute path with slashes, in which a bucket or a drive is the first folder."""
  if files.is_remote(path := files.plain(path)):
    return posixpath.normpath("/" + path.partition("://")[2].lstrip("/"))
  drive, rest = os.path.splitdrive(os.path.abspath(path))
  return "/" + (drive.rstrip(":") + rest).replace(os.sep, "/").lstrip("/")


def name_in(folder: str, path: str) -> str:
  """The name of `path` below `folder`, with slashes, or "" if it is elsewhere. Ignores links."""
  name = (whole := from_root(path)).removeprefix(from_root(folder).rstrip("/") + "/")
  return "" if name == whole else name


def folders_of(names: Sequence[str]) -> list[str]:
  """The folders that these names with slashes lie in, each after the one that holds it."""
  found: set[str] = set()
  for name in names:
    while (name := posixpath.dirname(name)) and name not in found:
      found.add(name)
  return sorted(found)


def tree_names(names: Sequence[str], suffix: str) -> dict[str, str]:
  """The name of the output for each file of a tree. No two are equal, and none is a folder's.

  A picture that gets its own name back has the first claim to it: beside `a.jpg.png.tfci`,
  `a.jpg.tfci` becomes `a.jpg.tfci.png`.
  """
  def is_coded(name: str) -> bool:
    return suffix != TFCI and name.lower().endswith(TFCI)

  used = set(folders_of(names))
  result = {}
  for name in filter(is_coded, names):
    own = name[:-len(TFCI)]
    if _is_in_format(own, suffix) and own not in used:
      result[name] = own
      used.add(own)
  reserved = set(map(_folded, used))
  for name in sorted(names, key=lambda name: not is_coded(name)):
    if name in result:
      continue
    stem = name[:-len(TFCI)] if is_coded(name) else name
    while stem + suffix in used or _folded(stem + suffix) in reserved:
      stem += TFCI
    result[name] = stem + suffix
    used.add(stem + suffix)
  return result


def _is_in_format(name: str, suffix: str) -> bool:
  own = posixpath.splitext(name)[1].lower()
  return own == suffix or any({own, suffix} <= same for same in _SYNONYMS)
