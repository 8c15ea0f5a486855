"""What a batch job does with its files."""

import abc
import contextlib
import dataclasses
import os
from collections.abc import Iterator, Sequence
from typing import Any

from tfc_inference import api, errors, options
from tfc_inference.batch import origins, report, tasks
from tfc_inference.format import container
from tfc_inference.images import formats, image_files, pictures
from tfc_inference.models import folders, loading
from tfc_inference.system import files, stamps
from tfc_inference.tf_runtime import devices


@dataclasses.dataclass(frozen=True)
class _Input:
  """A task whose input has been read."""

  task: tasks.Task
  stamp: stamps.Stamp | None
  data: bytes
  origin: origins.Origin

  def row(self, status: str, size: int, **others: Any) -> report.Row:
    return report.Row(self.task.source, self.task.output, status, size,
                      input_bytes=len(self.data), **others)


class Worker(abc.ABC):
  """Turns tasks into rows. A bad file fails alone."""

  # Whatever, besides its input, decides an output's contents.
  settings = ""
  # One for each device that the job may use.
  plans: Sequence[devices.DeviceConfig] = (devices.DeviceConfig(),)

  def run(self, group: Sequence[tasks.Task]) -> list[report.Row]:
    rows: list[report.Row] = []
    waiting = []
    for task in group:
      with _failure_into(rows, task):
        stamp, data = files.stamp_of(task.source), files.read(task.source)
        given = _Input(task, stamp, data, origins.Origin(task, data, self.settings))
        if (size := given.origin.finished_size()) is None:
          waiting.append(given)
        else:
          stamps.renew(files.plain(task.output), stamp)
          rows.append(self._row(given, "skipped", size))
    self._convert(waiting, rows)
    return rows

  def _row(self, given: _Input, status: str, size: int) -> report.Row:
    return given.row(status, size)

  @abc.abstractmethod
  def _convert(self, inputs: Sequence[_Input], rows: list[report.Row]) -> None:
    """Adds a row for each."""


class Compressor(Worker):
  """Refines together the images of a group that are of one size."""

  def __init__(self, model_path: str, chosen: options.Options, number: int = 0,
               show_progress: bool = False, keep_metadata: bool = False):
    """Works on the device with this `number` among those that the options allow."""
    # A further device gets its own copy of the weights. The first model chooses the kernels.
    with devices.choose(chosen.device)[number].applied() if number else contextlib.nullcontext():
      model = loading.load(model_path)
    from tfc_inference.encoder import encode
    self.plans = devices.choose(chosen.device, chosen.xla)
    self._encoder = encode.Encoder(model, chosen, self.plans[number], show_progress)
    self._keep_metadata = keep_metadata
    self._looks_for_exif = not keep_metadata
    self.settings = (f"{folders.identity(model_path)} {chosen.identity()}"
                     + " keep_metadata" * keep_metadata)

  def _convert(self, inputs: Sequence[_Input], rows: list[report.Row]) -> None:
    by_size: dict[tuple[int, int], list[tuple[_Input, pictures.Picture]]] = {}
    for given in inputs:
      with _failure_into(rows, given.task):
        picture = image_files.from_file(given.data, given.task.source,
                                        keep_metadata=self._keep_metadata)
        by_size.setdefault(picture.size, []).append((given, picture))
    for batch in by_size.values():
      self._encode(batch, rows)

  def _encode(self, batch: Sequence[tuple[_Input, pictures.Picture]],
              rows: list[report.Row]) -> None:
    try:
      trials = self._encoder.encode([picture for _, picture in batch])
    except Exception as error:
      if len(batch) == 1:
        with _failure_into(rows, batch[0][0].task):
          raise
      elif _is_files_fault(error):
        for one in batch:
          self._encode([one], rows)
      else:
        raise
      return
    for (given, _), trial in zip(batch, trials, strict=True):
      with _failure_into(rows, given.task):
        drops_exif = self._looks_for_exif and has_exif(given.data)
        given.origin.finish(trial.data, given.stamp)
        self._looks_for_exif &= not drops_exif
        rows.append(given.row("done", len(trial.data), bpp=trial.bpp, psnr=trial.psnr,
                              drops_exif=drops_exif))


def has_exif(image_file: bytes) -> bool:
  with contextlib.suppress(errors.Error):
    return bool(image_files.decode(image_file, keep_metadata=True)[0].metadata.exif)
  return False


class Decompressor(Worker):
  """Writes the format that each output's name asks for."""

  def __init__(self, model_path: str | None, bits_back: bool, max_pixels: int | None,
               device: str | None, number: int):
    del number  # Decoding takes one device.
    self._resolver = loading.Resolver(model_path, bits_back, max_pixels)
    self._device = device

  def _convert(self, inputs: Sequence[_Input], rows: list[report.Row]) -> None:
    for given in inputs:
      with _failure_into(rows, given.task):
        picture = api.decode(self._resolver.for_file(given.data), given.data, self._device)
        image, losses = formats.encode(picture, given.task.output)
        given.origin.finish(image, given.stamp)
        for loss in losses:
          errors.log.warning("%s: %s", given.task.output, loss)
        rows.append(self._row(given, "done", len(image)))

  def _row(self, given: _Input, status: str, size: int) -> report.Row:
    if not container.is_album(given.data):
      return given.row(status, size)
    text = (f"{given.task.source}: this is an album, and only its first image was decoded; "
            "unpack_album decodes all")
    errors.log.error("%s", text)
    return given.row("failed", size, error=text)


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
    rows.append(failed(task.source, text))


def failed(source: str, text: str) -> report.Row:
  """Reports a failure at once, and gives its row."""
  errors.log.error("%s", text)
  size = None
  with contextlib.suppress(OSError):
    size = os.path.getsize(source) if os.path.isfile(source) else None
  return report.Row(source, "", "failed", error=text, input_bytes=size)
