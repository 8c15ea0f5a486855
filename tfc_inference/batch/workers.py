"""The workers of a batch job, which compress or decompress its files and give a row for each."""

import abc
import contextlib
import os
from collections.abc import Iterator, Sequence
from typing import Any

from tfc_inference import api, errors
from tfc_inference.batch import origins, report, tasks
from tfc_inference.format import container
from tfc_inference.images import formats, image_files, pictures
from tfc_inference.models import folders, loading
from tfc_inference.options import Options
from tfc_inference.system import files, stamps
from tfc_inference.tf_runtime import devices


class Worker(abc.ABC):
  """Does tasks on one device.

  Attributes:
    settings: All that decides an output's contents, besides its input. Records depend on this text.
    device_configs: One for each device that the job may use.
  """

  settings = ""
  device_configs: Sequence[devices.DeviceConfig] = (devices.DeviceConfig(),)

  def run(self, group: Sequence[tasks.Task]) -> list[report.Row]:
    """Returns a row for each task, in any order. A bad file fails alone, and raises nothing."""
    rows: list[report.Row] = []
    waiting = []
    for task in group:
      with _failure_into(rows, task):
        stamp = files.stamp_of(task.source)
        origin = origins.Origin(task, files.read(task.source), self.settings, stamp)
        if (size := origin.finished_size()) is None:
          waiting.append(origin)
        else:
          stamps.renew(files.plain(task.output), stamp)
          rows.append(self._row(origin, "skipped", size))
    self._convert(waiting, rows)
    return rows

  def _row(self, origin: origins.Origin, status: str, size: int, **others: Any) -> report.Row:
    return report.Row(origin.task.source, origin.task.output, status, size,
                      input_bytes=len(origin.data), **others)

  @abc.abstractmethod
  def _convert(self, inputs: Sequence[origins.Origin], rows: list[report.Row]) -> None:
    """Writes the output of each input, and appends its row to `rows`."""


class Compressor(Worker):
  """Compresses on the device with this index. A group's images of one size are one batch."""

  def __init__(self, model_path: str, options: Options, index: int = 0,
               show_progress: bool = False, keep_metadata: bool = False):
    # A further device gets its own copy of the weights. The first model chooses the kernels.
    with devices.choose(options.device)[index].applied() if index else contextlib.nullcontext():
      model = loading.load(model_path)
    from tfc_inference.encoder import encode
    self.device_configs = devices.choose(options.device, options.xla)
    self._encoder = encode.Encoder(model, options, self.device_configs[index], show_progress)
    self._keep_metadata = keep_metadata
    self._looks_for_exif = not keep_metadata
    self.settings = (f"{folders.identity(model_path)} {options.identity()}"
                     + " keep_metadata" * keep_metadata)

  def _convert(self, inputs: Sequence[origins.Origin], rows: list[report.Row]) -> None:
    by_size: dict[tuple[int, int], dict[origins.Origin, pictures.Picture]] = {}
    for origin in inputs:
      with _failure_into(rows, origin.task):
        picture = image_files.from_file(origin.data, origin.task.source,
                                        keep_metadata=self._keep_metadata)
        by_size.setdefault(picture.size, {})[origin] = picture
    for batch in by_size.values():
      self._encode(batch, rows)

  def _encode(self, batch: dict[origins.Origin, pictures.Picture], rows: list[report.Row]) -> None:
    """Encodes the images together, and one by one if that fails."""
    try:
      candidates = self._encoder.encode(list(batch.values()))
    except Exception as error:
      if not _is_files_fault(error):
        raise
      for origin, picture in batch.items():
        with _failure_into(rows, origin.task):
          if len(batch) == 1:
            raise
          self._encode({origin: picture}, rows)
      return
    for origin, candidate in zip(batch, candidates, strict=True):
      with _failure_into(rows, origin.task):
        drops_exif = self._looks_for_exif and has_exif(origin.data)
        origin.finish(candidate.data)
        self._looks_for_exif &= not drops_exif
        rows.append(self._row(origin, "done", len(candidate.data), bpp=candidate.bpp,
                              psnr=candidate.psnr, drops_exif=drops_exif))


def has_exif(image_file: bytes) -> bool:
  with contextlib.suppress(errors.Error):
    return bool(image_files.decode(image_file, keep_metadata=True)[0].metadata.exif)
  return False


class Decompressor(Worker):
  """Decompresses into the image format that each output's name asks for."""

  def __init__(self, model_path: str | None, bits_back: bool, max_pixels: int | None,
               device: str | None, index: int):
    del index  # Decoding takes one device.
    self._resolver = loading.Resolver(model_path, bits_back, max_pixels)
    self._device = device

  def _convert(self, inputs: Sequence[origins.Origin], rows: list[report.Row]) -> None:
    for origin in inputs:
      with _failure_into(rows, origin.task):
        picture = api.decode(self._resolver.for_file(origin.data), origin.data, self._device)
        image, losses = formats.encode(picture, origin.task.output)
        origin.finish(image)
        for loss in losses:
          errors.log.warning("%s: %s", origin.task.output, loss)
        rows.append(self._row(origin, "done", len(image)))

  def _row(self, origin: origins.Origin, status: str, size: int, **others: Any) -> report.Row:
    if container.is_album(origin.data):
      status, others["error"] = "failed", (
          f"{origin.task.source}: this is an album, and only its first image was decoded; "
          "unpack_album decodes all")
      errors.log.error("%s", others["error"])
    return super()._row(origin, status, size, **others)


def _is_files_fault(error: Exception) -> bool:
  return isinstance(error, errors.Error) or errors.is_out_of_memory(error)


@contextlib.contextmanager
def _failure_into(rows: list[report.Row], task: tasks.Task) -> Iterator[None]:
  """Turns an error that the task's file caused into a failed row."""
  try:
    with errors.about(task.source):
      yield
  except Exception as error:
    if not _is_files_fault(error):
      raise
    rows.append(failed(task.source, str(error) if isinstance(error, errors.Error) else
                       f"{task.source}: out of memory; split or shrink the image"))


def failed(source: str, text: str) -> report.Row:
  """Logs the error message `text`, and returns the failed row of the input `source`."""
  errors.log.error("%s", text)
  size = None
  with contextlib.suppress(OSError):
    size = os.path.getsize(source) if os.path.isfile(source) else None
  return report.Row(source, "", "failed", error=text, input_bytes=size)
