"""From a folder or a pattern to the tasks of one shard."""

import dataclasses
import hashlib
import os
from collections.abc import Callable, Mapping, Sequence

from tfc_inference import errors
from tfc_inference.batch import origins, report, tasks
from tfc_inference.format import features
from tfc_inference.images import recognition
from tfc_inference.system import files, finding, stamps


@dataclasses.dataclass(frozen=True)
class Shard:
  """A file's shard follows from its own name, so files that come and go move no other."""

  count: int = 1
  index: int = 0

  def has(self, name: str) -> bool:
    digest = hashlib.sha256(os.fsencode(name)).digest()
    return int.from_bytes(digest[:8], "big") % self.count == self.index


@dataclasses.dataclass(frozen=True)
class Job:
  """What there is to do.

  Attributes:
    todo: The tasks.
    unreadable: A line for each folder that could not be searched.
    others: The files of a folder that are no inputs.
    root: The stamp of the input folder, for an output folder that is new.
    folders: The folders below the output folder, and the stamps of their originals.
  """

  todo: Sequence[tasks.Task]
  unreadable: Mapping[str, str]
  others: Sequence[str] = ()
  root: stamps.Stamp | None = None
  folders: Mapping[str, stamps.Stamp] = dataclasses.field(default_factory=dict)

  def make_folders(self, output_dir: str) -> None:
    """Before any output, so that none lies in the open even for a moment."""
    if self.root:
      stamps.make_folder(files.plain(output_dir), self.root)
    for path, stamp in self.folders.items():
      stamps.make_folder(path, stamp)

  def date_folders(self) -> None:
    """After the last output, since each one moves the date of its folder."""
    for path, stamp in self.folders.items():
      stamps.set_date(path, stamp)


def of_pattern(pattern: str, output_dir: str, suffix: str, shard: Shard | None = None) -> Job:
  """Every shard agrees on the names."""
  paths, unreadable = finding.search(pattern)
  # A pattern that covers the output folder must not feed on the job's results.
  is_own = _own_files(output_dir, suffix)
  paths = [path for path in paths if not is_own(path)]
  if not paths and not unreadable:
    raise errors.Error(f"{pattern}: only this job's own outputs match")
  # Machines may have the same files at different places.
  start = tasks.from_root(finding.fixed_start(pattern)).rstrip("/") + "/"
  return Job([tasks.Task(path, output_dir, name + suffix)
              for path, name in zip(paths, tasks.distinct_names(paths) if paths else [],
                                    strict=True)
              if not shard or shard.has(tasks.from_root(path).removeprefix(start))], unreadable)


def of_folder(folder: str, output_dir: str, suffix: str, shard: Shard | None = None) -> Job:
  """Keeps the tree. The inputs are pictures if `suffix` is .tfci, and otherwise .tfci files."""
  names, unreadable = _names_in(folder)
  is_input = recognition.is_picture if suffix == tasks.TFCI else _is_coded
  outputs, is_own = tasks.tree_names(names, suffix), _own_files(output_dir, suffix)
  todo, others = [], []
  for name in filter(shard.has, names) if shard else names:
    if _is_taken(path := files.join(folder, name), is_input):
      todo.append(tasks.Task(path, output_dir, outputs[name]))
    elif not (is_own(path) or _is_report(path)):
      others.append(path)
  if not (todo or unreadable or (names and shard and shard.count > 1)):
    kind = "picture" if suffix == tasks.TFCI else ".tfci file"
    raise errors.Error(f"{folder}: no {kind} is in this folder or below it; give another")
  if files.is_remote(files.plain(output_dir)) or (
      files.identity(folder) == files.identity(output_dir)):
    return Job(todo, unreadable, others)
  folders = {files.plain(files.join(output_dir, name)): stamp
             for name in tasks.folders_of([task.name for task in todo])
             if (stamp := files.stamp_of(files.join(folder, name)))}
  return Job(todo, unreadable, others, files.stamp_of(folder), folders)


def pictures(place: str) -> tuple[list[str], dict[str, str]]:
  """`finding.search` for a pattern, and the same for the pictures under a folder."""
  if not is_folder(place):
    return finding.search(place)
  job = of_folder(place, place, tasks.TFCI)
  return [task.source for task in job.todo], dict(job.unreadable)


def is_folder(pattern: str) -> bool:
  """Whether a pattern is simply the name of a folder."""
  return "*" not in pattern and files.is_folder(pattern)


def _names_in(folder: str) -> tuple[list[str], dict[str, str]]:
  """Without the records of earlier jobs."""
  if not files.is_folder(folder):
    raise errors.Error(f"{folder}: " + (
        "this is not a folder; for one file, give the output's name in place of --output_dir"
        if files.exists(folder) else "there is no such folder; for a pattern, use --input_glob"))
  names, unreadable = finding.tree(folder)
  return [name for name in names if origins.FOLDER not in name.split("/")[:-1]], unreadable


def _is_coded(head: bytes, name: str) -> bool:
  # macOS leaves a ._NAME of its own format beside each file on a foreign disk.
  own = os.path.basename(name)
  return features.is_tfci(head) or (own.lower().endswith(tasks.TFCI) and not own.startswith("._"))


def _is_taken(path: str, is_input: Callable[[bytes, str], bool]) -> bool:
  """A file that cannot be read is taken unless its name speaks against it. Its worker fails."""
  if files.is_stream(files.plain(path)):  # Reading it could wait for ever.
    return False
  try:
    return is_input(files.read(path, recognition.HEAD_BYTES), path)
  except errors.Error:
    return is_input(b"", path) or (files.exists(path) and not os.path.splitext(path)[1])


def _is_report(path: str) -> bool:
  try:
    return bool(report.NAME.fullmatch(os.path.basename(path))) and (
        files.read(path, len(report.START)) == report.START)
  except errors.Error:
    return False


def _own_files(output_dir: str, suffix: str) -> Callable[[str], bool]:
  inside = tasks.from_root(output_dir).rstrip("/") + "/"

  def is_own(path: str) -> bool:
    name = (whole := tasks.from_root(path)).removeprefix(inside)
    return name != whole and (name.endswith(suffix) or bool(report.NAME.fullmatch(name))
                              or name.startswith(origins.FOLDER + "/"))

  return is_own
