"""What a batch job does with its files."""

import abc
import contextlib
from collections.abc import Iterator, Mapping, Sequence

from tfc_inference import api, errors, loading, options
from tfc_inference.imaging import images, pictures
from tfc_inference.jobs import report, tasks
from tfc_inference.storage import folders
from tfc_inference.system import files
from tfc_inference.tf_runtime import plan


class Worker(abc.ABC):
  """Turns tasks into rows. A bad file fails alone."""

  # Whatever, besides its input, decides an output's contents.
  settings = ""
  # One for each device that the job may use.
  plans: Sequence[plan.Plan] = (plan.Plan(),)

  def run(self, group: Sequence[tasks.Task]) -> list[report.Row]:
    rows: list[report.Row] = []
    waiting = {}
    for task in group:
      with _failure_into(rows, task):
        data = files.read(task.source)
        if task.is_finished(data, self.settings):
          rows.append(report.Row(task.source, task.output, "skipped",
                                 len(files.read(task.output))))
        else:
          waiting[task] = data
    self._convert(waiting, rows)
    return rows

  @abc.abstractmethod
  def _convert(self, inputs: Mapping[tasks.Task, bytes], rows: list[report.Row]) -> None:
    """Adds a row for each task."""


class Compressor(Worker):
  """Refines together the images of a group that are of one size."""

  def __init__(self, model_path: str, chosen: options.Options, number: int = 0,
               show_progress: bool = False, keep_metadata: bool = False):
    """Works on the device with this `number` among those that the options allow."""
    # A further device gets its own copy of the weights. The first model chooses the kernels.
    with plan.choose(chosen.device)[number].applied() if number else contextlib.nullcontext():
      model = loading.load(model_path)
    from tfc_inference.encoding import encoder
    self.plans = plan.choose(chosen.device, chosen.xla)
    self._encoder = encoder.Encoder(model, chosen, self.plans[number], show_progress)
    self._keep_metadata = keep_metadata
    self.settings = (f"{folders.identity(model_path)} {chosen.identity()}"
                     + " keep_metadata" * keep_metadata)

  def _convert(self, inputs: Mapping[tasks.Task, bytes], rows: list[report.Row]) -> None:
    by_size: dict[tuple[int, int], dict[tasks.Task, pictures.Picture]] = {}
    for task, data in inputs.items():
      with _failure_into(rows, task):
        picture = images.from_file(data, task.source, keep_metadata=self._keep_metadata)
        by_size.setdefault(picture.size, {})[task] = picture
    for batch in by_size.values():
      self._encode(batch, inputs, rows)

  def _encode(self, batch: Mapping[tasks.Task, pictures.Picture],
              inputs: Mapping[tasks.Task, bytes], rows: list[report.Row]) -> None:
    try:
      trials = self._encoder.encode(list(batch.values()))
    except Exception as error:
      if len(batch) == 1:
        with _failure_into(rows, *batch):
          raise
      elif _is_files_fault(error):
        for task, picture in batch.items():
          self._encode({task: picture}, inputs, rows)
      else:
        raise
      return
    for task, trial in zip(batch, trials, strict=True):
      with _failure_into(rows, task):
        task.finish(trial.data, inputs[task], self.settings)
        rows.append(report.Row(task.source, task.output, "done", len(trial.data),
                               trial.bpp, trial.psnr))


class Decompressor(Worker):

  def __init__(self, model_path: str | None, bits_back: bool, max_pixels: int | None,
               device: str | None, number: int):
    del number  # Decoding takes one device.
    self._resolver = loading.Resolver(model_path, bits_back, max_pixels)
    self._device = device

  def _convert(self, inputs: Mapping[tasks.Task, bytes], rows: list[report.Row]) -> None:
    for task, data in inputs.items():
      with _failure_into(rows, task):
        png = images.encode_png(api.decode(self._resolver.for_file(data), data, self._device))
        task.finish(png, data, self.settings)
        rows.append(report.Row(task.source, task.output, "done", len(png)))


def _is_files_fault(error: Exception) -> bool:
  return isinstance(error, errors.Error) or errors.is_out_of_memory(error)


@contextlib.contextmanager
def _failure_into(rows: list[report.Row], task: tasks.Task) -> Iterator[None]:
  try:
    with errors.about(task.source):
      yield
  except Exception as error:
    if not _is_files_fault(error):
      raise
    text = str(error) if isinstance(error, errors.Error) else (
        f"{task.source}: out of memory; split or shrink the image")
    errors.log.error("%s", text)
    rows.append(report.Row(task.source, "", "failed", error=text))
