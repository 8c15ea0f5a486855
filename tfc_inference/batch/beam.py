"""Batch compression as an Apache Beam transform."""

import contextlib
import hashlib
import json
import os
import shlex
import uuid
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from tfc_inference import errors
from tfc_inference.batch import origins, reading, report, tasks, workers
from tfc_inference.models import folders
from tfc_inference.options import BITS_BACK_METHODS, Options
from tfc_inference.system import files

try:
  import apache_beam as beam
  from apache_beam.utils import shared
except ImportError as missing:
  raise errors.Error("Apache Beam is not installed; install the 'beam' extra") from missing

# Beam encodes a str as UTF-8, which a file's name need not be, so names travel as bytes.
_Names = tuple[bytes, ...]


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
    keep_metadata: Whether to carry EXIF, XMP and the resolution. By default they are carried,
      except with one of TFC's models.
    allow_loss: Whether to accept a file that loses pages, frames or most of its levels.
    **encoder_options: The keyword arguments of `compress`, but `side_info`.
  """

  def __init__(self, output_dir: str, model_path: str | None = None, *,
               keep_metadata: bool | None = None, allow_loss: bool = False, **encoder_options: Any):
    super().__init__()
    self._output_dir = os.fspath(output_dir)
    self._compress = _Compress(model_path and os.fspath(model_path), Options(**encoder_options),
                               reading.Reader(keep_metadata, allow_loss))

  def expand(self, paths: beam.PCollection) -> beam.PCollection:
    keyed = paths | "Key" >> beam.Map(_keyed)
    if paths.is_bounded or not paths.windowing.is_default():
      # The second shuffle spreads a name that many folders have over the workers.
      named = keyed | beam.GroupByKey() | "Name" >> beam.FlatMap(_named) | beam.Reshuffle()
    else:
      named = keyed | "Name" >> beam.FlatMapTuple(lambda key, one: _named((key, [one])))
    return (named | beam.ParDo(self._compress, self._output_dir)
            | "Columns" >> beam.Map(report.Row.columns))


def _encoded(*names: str | os.PathLike) -> _Names:
  return tuple(map(os.fsencode, names))


def _keyed(element: Any) -> tuple[bytes, _Names]:
  """Returns (key, (path, NAME or "")). Elements whose outputs may collide have one key."""
  path, name = (element, "") if isinstance(element, str | os.PathLike) else element
  return os.fsencode(tasks.name_key(name or os.fspath(path))), _encoded(path, name)


def _named(group: tuple[bytes, Iterable[_Names]]) -> Iterator[_Names]:
  """Yields (path, NAME, the path that gets this NAME) for the elements of one key."""
  elements = sorted(tuple(map(os.fsdecode, element)) for element in group[1])
  unnamed = sorted({path for path, name in elements if not name})
  names = dict(zip(unnamed, tasks.distinct_names(unnamed), strict=True))
  owners: dict[str, str] = {}
  for path, name in elements:
    name = name or names[path]
    yield _encoded(path, name, owners.setdefault(name, path))


class _Compress(beam.DoFn):
  """Turns each result of `_named` into a file and a row. A process loads the model once."""

  def __init__(self, model_path: str | None, options: Options, reader: reading.Reader):
    path = model_path or folders.bundled_default(options.method in BITS_BACK_METHODS)
    # Each worker has the bundled models in a folder of its own.
    self._is_bundled = path in folders.all_bundled()
    self._model_path = os.path.basename(path) if self._is_bundled else path
    self._options = options
    self._reader = reader
    self._shared = shared.Shared()

  def setup(self) -> None:
    path = str(folders.BUNDLED / self._model_path) if self._is_bundled else self._model_path
    self._worker = self._shared.acquire(
        lambda: workers.Compressor(path, self._options, reader=self._reader))

  def process(self, element: _Names, output_dir: str) -> Iterator[report.Row]:
    path, name, owner = map(os.fsdecode, element)
    task = tasks.Task(path, output_dir, name + tasks.TFCI)
    if path == owner:
      files.hide_names([path], os.path.dirname(task.output))
      yield from self._worker.run([task])
    else:
      yield report.Row(path, "", "failed", error=(
          f"{path}: {task.output} is the output of {owner}; give it another name"))


def run(todo: Sequence[tasks.Task], model_path: str, options: Options,
        pipeline_flags: str, reader: reading.Reader) -> Iterator[report.Row]:
  """Returns an iterator that runs the tasks in a pipeline of their own, and yields their rows.

  Wrong flags raise at once. If the pipeline fails, the rows so far come before the error.
  """
  if os.sep == "\\":  # There a backslash is part of a path, and escapes nothing.
    pipeline_flags = pipeline_flags.replace("\\", "\\\\")
  try:
    pipeline_options = beam.options.pipeline_options.PipelineOptions(shlex.split(pipeline_flags))
    pipeline = beam.Pipeline(options=pipeline_options)
  except ValueError as error:
    raise errors.Error(f"--pipeline_options: {errors.first_line(error)}") from error
  compress = _Compress(model_path, options, reader)
  return _results(pipeline, todo, compress) if todo else iter(())


def _results(pipeline: beam.Pipeline, todo: Sequence[tasks.Task],
             compress: _Compress) -> Iterator[report.Row]:
  folder = files.join(todo[0].output_dir, origins.FOLDER, f"rows-{uuid.uuid4().hex}")
  try:
    with pipeline:
      named = pipeline | beam.Create([
          _encoded(task.source, task.name.removesuffix(tasks.TFCI), task.source) for task in todo])
      _ = named | beam.ParDo(compress, todo[0].output_dir) | beam.Map(_leave_row, folder)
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


def _leave_row(row: report.Row, folder: str) -> None:
  """Writes a row to `folder`, as outputs are written: Beam's file systems know other schemes."""
  name = hashlib.sha256(os.fsencode(row.input)).hexdigest()[:32]  # A retry replaces its row.
  path = files.join(folder, name)
  files.write(path, json.dumps(vars(row)).encode(), files.stamp_for_names([row.input], path))


def _take_rows(folder: str) -> list[report.Row]:
  """Returns the rows that `_leave_row` wrote, and removes their files."""
  names = files.names_in(folder) if files.exists(folder) else []
  paths = [files.join(folder, name) for name in names if not files.is_temporary(name)]
  rows = [report.Row(**json.loads(files.read(path))) for path in paths]
  with contextlib.suppress(errors.Error, OSError):
    for path in paths:
      files.remove(path)
    os.rmdir(files.plain(folder))
  return sorted(rows, key=lambda row: row.input)
