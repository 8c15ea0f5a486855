"""From a folder or a pattern to the tasks of one shard."""

import dataclasses
import hashlib
import os
from collections.abc import Callable, Mapping, Sequence

from tfc_inference import errors
from tfc_inference.batch import origins, report, tasks
from tfc_inference.format import features
from tfc_inference.images import opening
from tfc_inference.system import files, finding, stamps


@dataclasses.dataclass(frozen=True)
class Shard:
  """Part `index` of `count` of a job. A name's hash chooses its part, so new files move none."""

  count: int = 1
  index: int = 0

  def has(self, name: str) -> bool:
    digest = hashlib.sha256(os.fsencode(name)).digest()
    return int.from_bytes(digest[:8], "big") % self.count == self.index


@dataclasses.dataclass(frozen=True)
class Job:
  """The tasks of one shard of a batch job, and what was found beside them.

  Attributes:
    todo: The tasks.
    unreadable: An error message for each folder that could not be listed.
    others: The files of a folder that are no inputs.
    root: The stamp of the input folder, for an output folder that is new.
    folders: The folders below the output folder, and the stamps of their originals.
    named_after: The output folders, each after the one that holds it, and inputs that stand for
      all whose names it will show.
  """

  todo: Sequence[tasks.Task]
  unreadable: finding.Unreadable
  others: Sequence[str] = ()
  root: stamps.Stamp | None = None
  folders: Mapping[str, stamps.Stamp] = dataclasses.field(default_factory=dict)
  named_after: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)

  def make_folders(self, output_dir: str) -> None:
    """Creates the output folders with their originals' permissions. Call it before any output."""
    if self.root:
      stamps.make_folder(files.plain(output_dir), self.root)
    for path, stamp in self.folders.items():
      stamps.make_folder(path, stamp)
    for path, sources in self.named_after.items():
      files.hide_names(sources, path)

  def date_folders(self) -> None:
    """Gives the output folders their originals' dates. Call it after the last output."""
    for path, stamp in self.folders.items():
      stamps.set_date(path, stamp)


def of_pattern(pattern: str, output_dir: str, suffix: str, shard: Shard | None = None) -> Job:
  """The job for the files that match. The outputs' names end in `suffix`, and suit all shards."""
  paths, unreadable = finding.search(pattern)
  # A pattern that covers the output folder must not feed on the job's results.
  paths = [path for path in paths if not _is_own(path, output_dir, suffix)]
  if not paths and not unreadable:
    raise errors.Error(f"{pattern}: only this job's own outputs match")
  # Machines may have the same files at different places.
  start = finding.fixed_start(pattern)
  names = tasks.distinct_names(paths)
  todo = [tasks.Task(path, output_dir, name + suffix)
          for path, name in zip(paths, names, strict=True)
          if not shard or shard.has(tasks.name_in(start, path) or tasks.from_root(path))]
  named_after: dict[str, list[str]] = {output_dir: paths}
  for path, name in zip(paths, names, strict=True):
    for inner in tasks.folders_of([name]):
      named_after.setdefault(files.join(output_dir, inner), []).append(path)
  return Job(todo, unreadable, named_after=named_after)


def of_folder(folder: str, output_dir: str, suffix: str, shard: Shard | None = None) -> Job:
  """The job for a tree: for its images if the outputs' `suffix` is .tfci, else its .tfci files."""
  if not files.is_folder(folder):
    raise errors.Error(f"{folder}: " + (
        "this is not a folder; for one file, give the output's name in place of --output_dir"
        if files.exists(folder) else "there is no such folder; for a pattern, use --input_glob"))
  names, unreadable = finding.tree(folder)
  names = [name for name in names if not origins.OWN_FILE.fullmatch(name)]
  is_input = opening.is_picture if suffix == tasks.TFCI else _is_coded
  outputs = tasks.tree_names(names, suffix)
  todo, others = [], []
  for name in filter(shard.has, names) if shard else names:
    if _is_taken(path := files.join(folder, name), is_input):
      todo.append(tasks.Task(path, output_dir, outputs[name]))
    elif not (_is_own(path, output_dir, suffix) or _is_report(path)):
      others.append(path)
  if not (todo or unreadable or (names and shard and shard.count > 1)):
    kind = "picture" if suffix == tasks.TFCI else ".tfci file"
    raise errors.Error(f"{folder}: no {kind} is in this folder or below it; give another")
  if files.is_remote(files.plain(output_dir)) or (
      files.identity(folder) == files.identity(output_dir)):
    return Job(todo, unreadable, others)
  inner = tasks.folders_of([task.name for task in todo])
  folders = {files.plain(files.join(output_dir, name)): stamp for name in inner
             if (stamp := files.stamp_of(files.join(folder, name)))}
  named_after = {files.join(output_dir, name): [files.join(folder, name, "*")]
                 for name in ["", *inner]}
  return Job(todo, unreadable, others, files.stamp_of(folder), folders, named_after)


def pictures(place: str) -> tuple[list[str], finding.Unreadable]:
  """The paths that match a pattern or are images under a folder, and the unreadable folders."""
  if not is_folder(place):
    return finding.search(place)
  job = of_folder(place, place, tasks.TFCI)
  return [task.source for task in job.todo], job.unreadable


def is_folder(pattern: str) -> bool:
  """Whether a pattern is simply the name of a folder."""
  return "*" not in pattern and files.is_folder(pattern)


def _is_coded(head: bytes, name: str) -> bool:
  """Whether a file with these first bytes and this name is meant to be a .tfci file."""
  # macOS leaves a ._NAME of its own format beside each file on a foreign disk.
  own = os.path.basename(name)
  return features.is_tfci(head) or (own.lower().endswith(tasks.TFCI) and not own.startswith("._"))


def _is_taken(path: str, is_input: Callable[[bytes, str], bool]) -> bool:
  """Whether a file is an input. An unreadable one is, unless its name speaks against it."""
  if files.is_stream(files.plain(path)):  # Reading it could wait for ever.
    return False
  try:
    return is_input(files.read(path, opening.HEAD_BYTES), path)
  except errors.Error:
    return is_input(b"", path) or (files.exists(path) and not os.path.splitext(path)[1])


def _is_report(path: str) -> bool:
  try:
    return bool(report.NAME.fullmatch(os.path.basename(path))) and (
        files.read(path, len(report.START)) == report.START)
  except errors.Error:
    return False


def _is_own(path: str, output_dir: str, suffix: str) -> bool:
  """Whether a file may be this job's own output, report or record."""
  name = tasks.name_in(output_dir, path)
  return bool(name.endswith(suffix) or report.NAME.fullmatch(name)
              or origins.OWN_FILE.fullmatch(name))
