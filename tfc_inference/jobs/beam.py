"""Batch compression as an Apache Beam transform."""

import json
import os
import shlex
import uuid
from collections.abc import Iterator, Sequence
from typing import Any

from tfc_inference import errors, options
from tfc_inference.jobs import report, tasks, workers
from tfc_inference.runtime import files, startup
from tfc_inference.storage import folders

try:
  import apache_beam as beam
  from apache_beam.utils import shared
except ImportError as missing:
  raise errors.Error("Apache Beam is not installed; install the 'beam' extra") from missing


class CompressImages(beam.PTransform):
  """Compresses a collection of image paths into `output_dir/NAME.tfci`.

  An element is a path, or a pair of a path and the NAME to use for it. The
  output has a dict for each, with the columns of a batch job's report.

  Args:
    output_dir: A folder that every worker can write to.
    model_path: A model that every worker can read. None is the bundled model.
    **encoder_options: The keyword arguments of `compress`, but `side_info`.
  """

  def __init__(self, output_dir: str, model_path: str | None = None,
               **encoder_options: Any):
    super().__init__()
    self._compress = _Compress(os.fspath(output_dir), model_path and os.fspath(model_path),
                               options.Options(**encoder_options))

  def expand(self, paths: beam.PCollection) -> beam.PCollection:
    return paths | beam.ParDo(self._compress)


class _Compress(beam.DoFn):

  def __init__(self, output_dir: str, model_path: str | None, chosen: options.Options):
    self._output_dir = output_dir
    path = model_path or folders.bundled_default(chosen.method in options.BITS_BACK_METHODS)
    # Each worker has the bundled models in a folder of its own.
    self._is_bundled = path in folders.all_bundled()
    self._model_path = os.path.basename(path) if self._is_bundled else path
    self._chosen = chosen
    self._shared = shared.Shared()

  def setup(self) -> None:
    startup.quiet()
    path = str(folders.BUNDLED / self._model_path) if self._is_bundled else self._model_path
    self._worker = self._shared.acquire(lambda: workers.Compressor(path, self._chosen))

  def process(self, element: str | tuple[str, str]) -> Iterator[dict[str, Any]]:
    path, name = (element, os.path.basename(element)) if isinstance(element, str) else element
    for row in self._worker.run([tasks.Task(path, self._output_dir, name + ".tfci")]):
      yield dict(vars(row))


def run(todo: Sequence[tasks.Task], model_path: str, chosen: options.Options,
        pipeline_flags: str) -> list[report.Row]:
  """Runs the tasks in a pipeline of their own, and waits for their rows."""
  output_dir = todo[0].output_dir
  rows_path = os.path.join(output_dir, f".rows-{uuid.uuid4().hex}")
  pipeline_options = beam.options.pipeline_options.PipelineOptions(
      shlex.split(pipeline_flags))
  try:
    pipeline = beam.Pipeline(options=pipeline_options)
  except ValueError as error:
    raise errors.Error(f"--pipeline_options: {errors.first_line(error)}") from error
  with pipeline:
    _ = (pipeline
         | beam.Create([(task.source, task.name.removesuffix(".tfci")) for task in todo])
         | CompressImages(output_dir, model_path, **vars(chosen))
         | beam.Map(json.dumps)
         | beam.io.WriteToText(rows_path, shard_name_template=""))
  rows = [report.Row(**json.loads(line)) for line in files.read(rows_path).splitlines()]
  beam.io.filesystems.FileSystems.delete([rows_path])
  return rows
