"""Batch compression as an Apache Beam transform."""

import contextlib
import hashlib
import json
import os
import shlex
import uuid
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from tfc_inference import errors, options
from tfc_inference.batch import origins, report, tasks, workers
from tfc_inference.models import folders
from tfc_inference.system import files

try:
  import apache_beam as beam
  from apache_beam.utils import shared
except ImportError as missing:
  raise errors.Error("Apache Beam is not installed; install the 'beam' extra") from missing


class CompressImages(beam.PTransform):
  """Compresses a collection of image paths into `output_dir/NAME.tfci`.

  An element is a path, or a pair of a path and the NAME to use for it. Without
  one, NAME is the file's name, behind the folders that tell equal names apart. If
  two inputs are given one NAME, the second by its path fails. The output has a
  dict for each element, with the columns of a batch job's report.

  Names are compared within a window. An unbounded collection in the global window
  cannot be compared, so give its elements distinct names.

  Args:
    output_dir: A folder that every worker can write to.
    model_path: A model that every worker can read. None is the bundled model.
    keep_metadata: Whether to carry EXIF, XMP and the resolution.
    **encoder_options: The keyword arguments of `compress`, but `side_info`.
  """

  def __init__(self, output_dir: str, model_path: str | None = None, *,
               keep_metadata: bool = False, **encoder_options: Any):
    super().__init__()
    self._compress = _Compress(os.fspath(output_dir), model_path and os.fspath(model_path),
                               options.Options(**encoder_options), keep_metadata)

  def expand(self, paths: beam.PCollection) -> beam.PCollection:
    return self._rows(paths) | "Columns" >> beam.Map(_columns)

  def _rows(self, paths: beam.PCollection) -> beam.PCollection:
    keyed = paths | "Key" >> beam.Map(_keyed)
    if paths.is_bounded or not paths.windowing.is_default():
      # The second shuffle spreads a name that many folders have over the workers.
      named = keyed | beam.GroupByKey() | "Name" >> beam.FlatMap(_named) | beam.Reshuffle()
    else:
      named = keyed | "Name" >> beam.FlatMap(_named_alone)
    return named | beam.ParDo(self._compress)


def _columns(row: dict[str, Any]) -> dict[str, Any]:
  return {name: row[name] for name in report.COLUMNS}


def _keyed(element: Any) -> tuple[str, tuple[str, str]]:
  """What is equal for elements whose outputs may collide, the path, and its NAME or ""."""
  path, name = (element, "") if isinstance(element, str | os.PathLike) else element
  # A key must be valid Unicode, and a file's name need not be.
  return ascii(tasks.name_key(name or os.fspath(path))), (os.fspath(path), name)


def _named(group: tuple[str, Iterable[tuple[str, str]]]) -> Iterator[tuple[str, str, str]]:
  """Each path, its NAME, and the path that gets that NAME."""
  elements = sorted(group[1])
  unnamed = sorted({path for path, name in elements if not name})
  names = dict(zip(unnamed, tasks.distinct_names(unnamed), strict=True)) if unnamed else {}
  owners: dict[str, str] = {}
  for path, name in elements:
    name = name or names[path]
    yield path, name, owners.setdefault(name, path)


def _named_alone(keyed: tuple[str, tuple[str, str]]) -> Iterator[tuple[str, str, str]]:
  return _named((keyed[0], [keyed[1]]))


class _Compress(beam.DoFn):

  def __init__(self, output_dir: str, model_path: str | None, chosen: options.Options,
               keep_metadata: bool):
    self._output_dir = output_dir
    path = model_path or folders.bundled_default(chosen.method in options.BITS_BACK_METHODS)
    # Each worker has the bundled models in a folder of its own.
    self._is_bundled = path in folders.all_bundled()
    self._model_path = os.path.basename(path) if self._is_bundled else path
    self._chosen = chosen
    self._keep_metadata = keep_metadata
    self._shared = shared.Shared()

  def setup(self) -> None:
    path = str(folders.BUNDLED / self._model_path) if self._is_bundled else self._model_path
    self._worker = self._shared.acquire(
        lambda: workers.Compressor(path, self._chosen, keep_metadata=self._keep_metadata))

  def process(self, element: tuple[str, str, str]) -> Iterator[dict[str, Any]]:
    path, name, owner = element
    task = tasks.Task(path, self._output_dir, name + tasks.TFCI)
    taken = f"{path}: {task.output} is the output of {owner}; give it another name"
    rows = self._worker.run([task]) if path == owner else [
        report.Row(path, "", "failed", error=taken)]
    yield from (dict(vars(row)) for row in rows)


def run(todo: Sequence[tasks.Task], model_path: str, chosen: options.Options,
        pipeline_flags: str, keep_metadata: bool = False) -> Iterator[report.Row]:
  """Runs the tasks in a pipeline of their own. If that ends early, the rows so far come first."""
  if os.sep == "\\":  # There a backslash is part of a path, and escapes nothing.
    pipeline_flags = pipeline_flags.replace("\\", "\\\\")
  try:
    pipeline_options = beam.options.pipeline_options.PipelineOptions(shlex.split(pipeline_flags))
    pipeline = beam.Pipeline(options=pipeline_options)
  except ValueError as error:
    raise errors.Error(f"--pipeline_options: {errors.first_line(error)}") from error
  if not todo:
    return iter(())
  return _results(pipeline, todo, CompressImages(todo[0].output_dir, model_path,
                                                 keep_metadata=keep_metadata, **vars(chosen)))


def _results(pipeline: beam.Pipeline, todo: Sequence[tasks.Task],
             compress: CompressImages) -> Iterator[report.Row]:
  folder = files.join(todo[0].output_dir, origins.FOLDER, f"rows-{uuid.uuid4().hex}")
  try:
    with pipeline:
      paths = pipeline | beam.Create([(task.source, task.name.removesuffix(tasks.TFCI))
                                      for task in todo])
      _ = compress._rows(paths) | beam.Map(_leave_row, folder)
  except (KeyboardInterrupt, Exception) as error:
    yield from _take_rows(folder)
    if isinstance(error, KeyboardInterrupt):
      raise
    raise errors.Error(f"the pipeline failed ({errors.first_line(error)}); check "
                       "--pipeline_options, and run the same command again") from error
  missing = {task.source: task for task in todo}
  for row in _take_rows(folder):
    missing.pop(row.input, None)
    yield row
  for source in missing:
    yield workers.failed(source, f"{source}: no worker's result arrived; give an --output_dir "
                         "that this machine and the workers share")


def _leave_row(row: dict[str, Any], folder: str) -> None:
  """Not through Beam's own file systems, which know other schemes than those of the outputs."""
  name = hashlib.sha256(os.fsencode(row["input"])).hexdigest()[:32]  # A retry replaces its row.
  files.write(files.join(folder, name), json.dumps(row).encode())


def _take_rows(folder: str) -> list[report.Row]:
  names = files.names_in(folder) if files.exists(folder) else []
  paths = [files.join(folder, name) for name in names if not files.is_temporary(name)]
  rows = [report.Row(**json.loads(files.read(path))) for path in paths]
  with contextlib.suppress(errors.Error, OSError):
    for path in paths:
      files.remove(path)
    os.rmdir(files.plain(folder))
  return sorted(rows, key=lambda row: row.input)
