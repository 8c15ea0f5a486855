"""One input and one output of a batch job, and whether it is already done."""

import collections
import dataclasses
import hashlib
import os
from collections.abc import Sequence

from tfc_inference import errors
from tfc_inference.runtime import files

# Holds, for each output, a digest of the input and the settings that made it.
_ORIGINS = ".origins"


@dataclasses.dataclass(frozen=True)
class Task:
  source: str
  output_dir: str
  name: str

  @property
  def output(self) -> str:
    return os.path.join(self.output_dir, self.name)

  @property
  def _origin_path(self) -> str:
    digest = hashlib.sha256(os.fsencode(self.name)).hexdigest()[:32]
    return os.path.join(self.output_dir, _ORIGINS, digest)

  def _origin(self, settings: str) -> bytes:
    return hashlib.sha256(settings.encode() + files.read(self.source)).digest()

  def is_finished(self, settings: str) -> bool:
    """Raises if the output's name is taken by something else."""
    if not files.exists(self.output):
      return False
    if (not files.exists(self._origin_path)
        or files.read(self._origin_path) != self._origin(settings)):
      raise errors.Error(f"{self.output} exists and was made from another input or "
                         "with other settings; remove it or use another --output_dir")
    return True

  def finish(self, data: bytes, settings: str) -> None:
    files.write(self._origin_path, self._origin(settings))
    files.write(self.output, data)


def distinct_names(paths: Sequence[str]) -> list[str]:
  """Each file's own name, behind the folders that tell equal names apart."""
  # Names that differ only in case collide on some file systems.
  counts = collections.Counter(os.path.basename(path).casefold() for path in paths)
  whole = [path.partition("://")[2] if files.is_remote(path) else os.path.abspath(path)
           for path in paths]
  whole = ["/" + path.lstrip("/") for path in whole]
  root = os.path.commonpath([os.path.dirname(path) for path in whole])
  return [os.path.basename(path) if counts[os.path.basename(path).casefold()] == 1
          else os.path.relpath(path, root) for path in whole]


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
  if not files.is_remote(path):
    path, output_dir = os.path.abspath(path), os.path.abspath(output_dir)
  name = path.removeprefix(output_dir.rstrip("/") + "/")
  is_report = name.startswith("report") and name.endswith(".csv")
  return name != path and (is_report or name.endswith(suffix))
