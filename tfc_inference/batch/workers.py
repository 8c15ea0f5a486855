"""The workers of a batch job, which compress or decompress its files and give a row for each."""

import abc
import contextlib
import dataclasses
import os
from collections.abc import Iterator, Sequence
from typing import Any

from tfc_inference import api, errors
from tfc_inference.batch import origins, reading, report, shared_search, tasks
from tfc_inference.format import container, extras, summary
from tfc_inference.images import formats, image_files, metadata, pictures
from tfc_inference.models import folders, loading
from tfc_inference.options import Options
from tfc_inference.system import files, signals, stamps
from tfc_inference.tf_runtime import devices

FIRST_OF_ALBUM = "this is an album, and only its first image is decoded; unpack_album decodes all"
# Pictures, and what was left out of each.
_Batch = dict[origins.Origin, tuple[pictures.Picture, list[str]]]


class Worker(abc.ABC):
  """Does tasks on one device.

  Attributes:
    settings: What the user asked of each output.
    device_configs: One for each device that the job may use.
  """

  settings = origins.Settings()
  device_configs: Sequence[devices.DeviceConfig] = (devices.DeviceConfig(),)

  def run(self, group: Sequence[tasks.Task]) -> list[report.Row]:
    """Returns a row for each task, in any order. A bad file fails alone, and raises nothing."""
    rows: list[report.Row] = []
    waiting = []
    for task in group:
      with _failure_into(rows, task):
        stamp = files.stamp_of(task.source)
        origin = origins.Origin(task, files.read(task.source), self.settings, stamp)
        if (finished := origin.finished()) is None:
          waiting.append(origin)
          continue
        output, notes = finished
        if notes is None:
          origin.record(output, notes := self._notes_on_earlier(origin, output))
        stamps.renew(files.plain(task.output), stamp)
        rows.append(self._row(origin, "skipped", output, notes))
    self._convert(waiting, rows)
    return rows

  def _row(self, origin: origins.Origin, status: str, output: bytes,
           notes: origins.Notes) -> report.Row:
    return report.Row(origin.task.source, origin.task.output, status, len(output),
                      input_bytes=len(origin.data), **notes)

  def _finish(self, origin: origins.Origin, output: bytes, losses: list[str],
              **figures: Any) -> report.Row:
    origin.finish(output, notes := {"left_out": "; ".join(losses), **figures})
    return self._row(origin, "done", output, notes)

  def _notes_on_earlier(self, origin: origins.Origin, output: bytes) -> origins.Notes:
    """The notes on an output of a release that kept none."""
    return {}

  @abc.abstractmethod
  def _convert(self, inputs: Sequence[origins.Origin], rows: list[report.Row]) -> None:
    """Writes the output of each input, and appends its row to `rows`."""


class Compressor(Worker):
  """Compresses on the device with this index. A group's images of one size are one batch.

  With a `client`, its searches run on the devices of another process.
  """

  def __init__(self, model_path: str, options: Options, index: int = 0,
               show_progress: bool = False, reader: reading.Reader = reading.DEFAULT,
               client: shared_search.Client | None = None):
    # A further device gets its own copy of the weights. The first model chooses the kernels.
    with devices.choose(options.device)[index].applied() if index else contextlib.nullcontext():
      model = loading.load(model_path)
    from tfc_inference.encoder import encode
    self.device_configs = ([client.device_config] if client
                           else devices.choose(options.device, options.xla))
    self.encoder = encode.Encoder(model, options, self.device_configs[index], show_progress,
                                  refine=client.refine if client else None)
    self._model_path, self._options, self._reader = model_path, options, reader
    self.settings = origins.Settings.of(model_path, options, reader.keep_metadata)

  def _convert(self, inputs: Sequence[origins.Origin], rows: list[report.Row]) -> None:
    by_size: dict[tuple[int, int], _Batch] = {}
    for origin in inputs:
      with _failure_into(rows, origin.task):
        picture, losses = self._reader.read(origin.data, origin.task.source, self._model_path,
                                            self._options)
        reading.warn(origin.task.source, losses)
        by_size.setdefault(picture.size, {})[origin] = picture, losses
    for batch in by_size.values():
      self._encode(batch, rows)

  def _encode(self, batch: _Batch, rows: list[report.Row]) -> None:
    """Encodes the images together, and one by one if that fails."""
    try:
      candidates = self.encoder.encode([picture for picture, _ in batch.values()])
    except Exception:
      signals.check()
      for origin, read in batch.items():
        with _failure_into(rows, origin.task):
          if len(batch) == 1:
            raise
          self._encode({origin: read}, rows)
      return
    for (origin, (picture, losses)), candidate in zip(batch.items(), candidates, strict=True):
      with _failure_into(rows, origin.task):
        rows.append(self._finish(origin, candidate.data, losses, bpp=candidate.bpp,
                                 psnr=reading.true_psnr(candidate.psnr, losses),
                                 has_gps=metadata.has_gps(picture.metadata)))

  def _notes_on_earlier(self, origin: origins.Origin, output: bytes) -> origins.Notes:
    """Those releases kept 8 bits of one frame, and metadata only on request."""
    file = summary.of(output)
    # Their records do not tell the default model from the same weights by name.
    if (self._model_path != folders.DEFAULT and file.header
        and file.header.kind in container.NOT_IN_SAVED_MODELS):
      raise origin.conflict()
    picture, losses = image_files.decode(origin.data, self._reader.keep_metadata is not False)
    kept = extras.metadata(file.extras)
    if reading.has_metadata(picture.metadata) and not reading.has_metadata(kept):
      losses.append(reading.NO_METADATA)
    return {"left_out": "; ".join(losses), "has_gps": metadata.has_gps(kept)}


class Decompressor(Worker):
  """Decompresses into the image format that each output's name asks for."""

  def __init__(self, model_path: str | None, bits_back: bool, max_pixels: int | None,
               device: str | None, allow_loss: bool, grain: bool, quality: int | None,
               max_side: int | None, index: int):
    del index  # Decoding takes one device.
    self._resolver = loading.Resolver(model_path, bits_back, max_pixels)
    self._device, self._allow_loss, self._grain = device, allow_loss, grain
    self._quality, self._max_side = quality, max_side
    given = {"nograin": not grain, f"quality {quality}": quality, f"max_side {max_side}": max_side}
    if any(given.values()):
      self.settings = origins.Settings(" ".join(filter(given.get, given)), before=())

  def _convert(self, inputs: Sequence[origins.Origin], rows: list[report.Row]) -> None:
    for origin in inputs:
      with _failure_into(rows, origin.task):
        picture = api.decode(self._resolver.for_file(origin.data), origin.data, self._device,
                             self._grain)
        image, losses = formats.encode(picture, origin.task.output, self._quality, self._max_side)
        rows.append(self._finish(origin, image, losses))
        reading.warn(origin.task.output, losses)

  def _row(self, origin: origins.Origin, status: str, output: bytes,
           notes: origins.Notes) -> report.Row:
    row = super()._row(origin, status, output, notes)
    if not container.is_album(origin.data):
      return row
    if self._allow_loss:
      return dataclasses.replace(row, left_out="; ".join(filter(None, [row.left_out,
                                                                       FIRST_OF_ALBUM])))
    errors.log.error("%s", text := f"{row.input}: {FIRST_OF_ALBUM}")
    return dataclasses.replace(row, status="failed", error=text)


@contextlib.contextmanager
def _failure_into(rows: list[report.Row], task: tasks.Task) -> Iterator[None]:
  """Turns any error into a failed row."""
  try:
    with errors.about(task.source):
      yield
  except errors.Error as error:
    signals.check()
    rows.append(failed(task.source, str(error)))
  except Exception as error:
    signals.check()
    rows.append(failed(task.source, f"{task.source}: " + (
        "out of memory; split or shrink the image" if errors.is_out_of_memory(error) else
        f"unexpected {type(error).__name__} ({errors.first_line(error)}); try this file alone")))


def failed(source: str, text: str) -> report.Row:
  """Logs the error message `text`, and returns the failed row of the input `source`."""
  errors.log.error("%s", text)
  size = None
  with contextlib.suppress(OSError):
    size = os.path.getsize(source) if os.path.isfile(source) else None
  return report.Row(source, "", "failed", error=text, input_bytes=size)
