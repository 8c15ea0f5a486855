"""One input and one output of a batch job, and whether it is already done."""

import collections
import dataclasses
import hashlib
import os
import posixpath
import unicodedata
from collections.abc import Sequence

from tfc_inference import errors
from tfc_inference.system import files

# Holds, for each output, a digest of the input and the settings that made it.
_ORIGINS = ".origins"
_UNFINISHED = ".unfinished"


@dataclasses.dataclass(frozen=True)
class Task:
  source: str
  output_dir: str
  name: str

  @property
  def output(self) -> str:
    return files.join(self.output_dir, self.name)

  @property
  def _origin_path(self) -> str:
    digest = hashlib.sha256(os.fsencode(self.name)).hexdigest()[:32]
    return files.join(self.output_dir, _ORIGINS, digest)

  def is_finished(self, source: bytes, settings: str) -> bool:
    """Takes the input's contents. Raises if the output's name is taken by something else."""
    if not files.exists(self.output):
      return False
    if files.is_remote(self.output) and files.exists(self._origin_path + _UNFINISHED):
      return False
    if (not files.exists(self._origin_path)
        or files.read(self._origin_path) != _origin(source, settings)):
      raise errors.Error(f"{self.output} exists and was made from another input or "
                         "with other settings; remove it or use another --output_dir")
    return True

  def finish(self, data: bytes, source: bytes, settings: str) -> None:
    # Where a rename is a copy, a killed job may leave a part of the output under its name.
    is_copied = files.is_remote(self.output)
    if is_copied:
      files.write(self._origin_path + _UNFINISHED, b"")
    files.write(self._origin_path, _origin(source, settings))
    files.write(self.output, data)
    if is_copied:
      files.remove(self._origin_path + _UNFINISHED)


def _origin(source: bytes, settings: str) -> bytes:
  return hashlib.sha256(settings.encode("utf-8", "surrogateescape") + source).digest()


def name_key(path: str) -> str:
  """Equal for files whose names collide on some file system."""
  return unicodedata.normalize("NFC", os.path.basename(path)).casefold()


def distinct_names(paths: Sequence[str]) -> list[str]:
  """Each file's own name, behind the folders that tell equal names apart."""
  counts = collections.Counter(map(name_key, paths))
  whole = list(map(_from_root, paths))
  root = posixpath.commonpath(list(map(posixpath.dirname, whole)))
  return [posixpath.basename(path) if counts[name_key(path)] == 1
          else path.removeprefix(root).lstrip("/") for path in whole]


def _from_root(path: str) -> str:
  """With slashes on any system, and a bucket or a drive as the first folder."""
  if files.is_remote(path):
    return posixpath.normpath("/" + path.partition("://")[2].lstrip("/"))
  drive, rest = os.path.splitdrive(os.path.abspath(path))
  return "/" + (drive.rstrip(":") + rest).replace(os.sep, "/").lstrip("/")


def plan(pattern: str, output_dir: str, suffix: str, num_shards: int = 1,
         shard_index: int = 0) -> list[Task]:
  """The tasks of one shard. Every shard agrees on the names."""
  paths = files.glob(pattern)
  # A pattern that covers the output folder must not feed on the job's results.
  paths = [path for path in paths if not _is_own_output(path, output_dir, suffix)]
  if not paths:
    raise errors.Error(f"{pattern}: only this job's own outputs match")
  tasks = [Task(path, output_dir, name + suffix)
           for path, name in zip(paths, distinct_names(paths), strict=True)]
  return tasks[shard_index::num_shards]


def _is_own_output(path: str, output_dir: str, suffix: str) -> bool:
  path = _from_root(path)
  name = path.removeprefix(_from_root(output_dir).rstrip("/") + "/")
  is_report = name.startswith("report") and name.endswith(".csv")
  return name != path and (is_report or name.endswith(suffix) or name.startswith(_ORIGINS))
