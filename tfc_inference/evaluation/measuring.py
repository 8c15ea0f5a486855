"""Codes an image at one point of a curve, and keeps the file and its figures for a rerun."""

import dataclasses
import functools
import hashlib
import json
import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tfc_inference import api, errors
from tfc_inference.batch import tasks
from tfc_inference.encoder import encode
from tfc_inference.evaluation import classical, scores
from tfc_inference.images import metrics, pictures
from tfc_inference.models import folders
from tfc_inference.options import BITS_BACK_METHODS, REFINED, Options, lambda_of
from tfc_inference.search import distortion, ssimulacra2
from tfc_inference.system import files, stamps

# What is measured of one file, by column of results.csv. For bits-back methods the rate is net.
Figures = dict[str, float]
COLUMNS = ("bpp", "psnr", "msssim", "encode_seconds", "bytes", "ssimulacra2")
TRACE_COLUMNS = ("step", "true_cost", "relaxed_cost", "temperature")
# The paper's 2000 steps are too slow to repeat on more than a crop of this side.
TRACED_SIDE = 256


@dataclasses.dataclass(frozen=True)
class Point:
  """One way to code an image.

  Attributes:
    method: The curve that it belongs to.
    quality: From 1 to 9. In a series of models, the model's place there.
    label: Ends the names of its files.
    model_path: As the user gave it, or empty for a classical codec.
    model: What was loaded from there.
    lmbda: None for the model's own.
    in_series: Whether the model, and not the quality, sets the rate.
    size: Bytes to aim for, in place of a quality or a lambda.
  """

  method: str
  quality: float
  label: str
  model_path: str = ""
  model: Any = None
  lmbda: float | None = None
  in_series: bool = False
  size: int | None = None


def points_of(method: str, models: Mapping[str, Any], qualities: Sequence[float],
              lambdas: Sequence[float]) -> list[Point]:
  """Returns a point for each quality, or for each of several `models`, which are given by path."""
  if not models or (len(models) == 1 and not lambdas):
    path, model = next(iter(models.items()), ("", None))
    return [Point(method, each, f"{each:g}", path, model, lambda_of(each)) for each in qualities]
  if lambdas and len(lambdas) != len(models):
    raise errors.Error(f"{method} has {len(models)} models and --lambdas has {len(lambdas)} "
                       "values; give one for each model")
  points, names = [], tasks.distinct_names([path.rstrip(files.SEPARATORS) for path in models])
  for index, (path, model) in enumerate(models.items()):
    lmbda = lambdas[index] if lambdas else None
    if not lmbda and len(model.lambdas) > 1:
      raise errors.Error(f"{path}: a variable-rate model is a curve of its own; evaluate it alone, "
                         "and give its JSON file to --curves")
    label = "model-" + names[index].replace("/", "-") + (f"-at-{lmbda:g}" if lmbda else "")
    points.append(Point(method, index + 1, label, path, model, lmbda, in_series=True))
  return points


class Bench:
  """Keeps each coded file in `output_dir/files`, beside a JSON record of its origin and figures.

  Its methods take an image's `name`, its uint8 `rgb` of shape `[height, width, 3]`, and a point.
  """

  def __init__(self, output_dir: str, options: Options, with_learned: bool = False):
    self.output_dir, self.options = output_dir, options
    self.scores = scores.ALL if with_learned else scores.USUAL
    self.columns = list(dict.fromkeys([*COLUMNS, *(score.column for score in self.scores)]))
    self._identify = functools.cache(_identify)

  def encoder_for(self, point: Point, **changes: Any) -> encode.Encoder:
    """Returns the point's encoder. Raises if the method does not suit its model."""
    options = self.options.with_method(None if point.method == REFINED else point.method)
    options = dataclasses.replace(options, lmbda=point.lmbda, metric=options.metric or "mse",
                                  **changes)
    with errors.about(point.model_path):
      return encode.Encoder.of(point.model, options, show_progress=True)

  def recall(self, name: str, rgb: np.ndarray, point: Point) -> Figures | None:
    """Returns the recorded figures if file and record are whole. Raises for another run's."""
    path = self._path(name, point)
    record = _read_json(path + ".json")
    # Records of earlier releases may lack "model", "file" and the last column.
    if not (isinstance(record, dict) and "origin" in record
            and all(isinstance(record.get(column), int | float) for column in COLUMNS[:-1])):
      return None
    if any(record.get(key, value) != value for key, value in self._origin(rgb, point).items()):
      raise errors.Error(f"{path} is from another image, model or preset; use another --output_dir")
    data = files.read(path) if files.exists(path) else b""
    if (len(data) != record["bytes"] + len(_side_info(rgb, point))
        or record.get("file", _digest(data)) != _digest(data)):
      return None
    if not all(isinstance(record.get(column), int | float) for column in self.columns):
      record |= self._perceived(rgb, self.decoded(name, point))
      files.write(path + ".json", json.dumps(record).encode())
    return {column: record[column] for column in self.columns}

  def measure(self, name: str, rgb: np.ndarray, point: Point,
              readers: stamps.Stamp | None) -> Figures:
    """Writes the file and its record, and returns the figures of the file as it decodes."""
    path, side_info = self._path(name, point), _side_info(rgb, point)
    if files.exists(path) or files.exists(path + ".json"):
      errors.log.warning("%s or its record is not whole; making both again", path)
    started = time.perf_counter()
    data = self._encode(rgb, point, side_info)
    seconds, size = time.perf_counter() - started, len(data) - len(side_info)
    files.write(path, data, readers)
    decoded = self.decoded(name, point)
    if side_info and api.read_side_info(point.model, data) != side_info:
      raise errors.Error(f"{path}: the side information did not come back")
    figures = {"bpp": 8 * size / (rgb.size / 3), "psnr": metrics.psnr(metrics.mse(rgb, decoded)),
               "msssim": distortion.msssim(rgb, decoded), "encode_seconds": seconds, "bytes": size,
               **self._perceived(rgb, decoded)}
    record = self._origin(rgb, point) | {"file": _digest(data)} | figures
    files.write(path + ".json", json.dumps(record).encode())
    return figures

  def decoded(self, name: str, point: Point) -> np.ndarray:
    data = files.read(self._path(name, point))
    return (api.decompress(point.model, data, device=self.options.device) if point.model_path
            else classical.decode(data))

  def trace(self, name: str, rgb: np.ndarray, point: Point, **settings: float) -> np.ndarray:
    """Returns the rows of `trace`, stored or new. Only `recall` checks whose files these are."""
    path = "".join([self._path(name, point),
                    *(f".{key}-{value:g}" for key, value in settings.items()), ".trace"])
    if not isinstance(rows := _read_json(path), list):
      rows = trace(self.encoder_for(point, **settings), rgb[:TRACED_SIDE, :TRACED_SIDE])
      files.write(path, json.dumps(rows).encode())
    # Those of earlier releases have no temperature.
    return np.reshape([[*row, math.nan][:len(TRACE_COLUMNS)] for row in rows],
                      [-1, len(TRACE_COLUMNS)])

  def _perceived(self, rgb: np.ndarray, decoded: np.ndarray) -> Figures:
    """Returns the scores that a record may lack."""
    figures = {"ssimulacra2": ssimulacra2.score(rgb, decoded)}
    if scores.DISTS in self.scores:
      from tfc_inference.evaluation import learned_scores
      figures |= learned_scores.of(rgb, decoded)
    return figures

  def _path(self, name: str, point: Point) -> str:
    return files.join(self.output_dir, "files", f"{name}.{point.method}.{point.label}")

  def _origin(self, rgb: np.ndarray, point: Point) -> dict[str, Any]:
    """Returns the digests by which a record tells its image, options and model from others."""
    identity, digest = self._identify(point.model_path) if point.model_path else ("", "")
    text = f"{identity} {self.options.identity()}" if point.model_path else ""
    return {"origin": _digest(text.encode("utf-8", "surrogateescape") + rgb.tobytes()),
            "model": digest}

  def _encode(self, rgb: np.ndarray, point: Point, side_info: bytes) -> bytes:
    if not point.model_path:
      return (classical.encode(point.method, rgb, point.quality) if point.size is None
              else classical.encode_near(point.method, rgb, point.size))
    encoder = self.encoder_for(point, target_bpp=point.size and 24 * point.size / rgb.size)
    return encoder.encode([pictures.Picture(rgb)], side_info)[0].data


def _identify(path: str) -> tuple[str, str]:
  """Returns a model's identity, and for one of TFC's a digest that changes with its weights."""
  # A checkpoint's index has a checksum of every weight.
  parts = ([files.join(path, folders.GRAPH_FILE), files.join(path, "variables", "variables.index")]
           if files.is_folder(path) else [path])
  return folders.identity(path), "" if folders.weights_path(path) else _digest(
      b"".join(map(files.read, filter(files.exists, parts))))


def _side_info(rgb: np.ndarray, point: Point) -> bytes:
  """Returns what a bits-back file carries: more than its free bits can hold."""
  return bytes(4096 + rgb.size // 48) if point.method in BITS_BACK_METHODS else b""


def _digest(data: bytes) -> str:
  return hashlib.sha256(data).hexdigest()


def _read_json(path: str) -> Any:
  """Returns the file's value, or None if it is missing or cut."""
  data = files.read(path) if files.exists(path) else b""
  try:
    return json.loads(data)
  except ValueError:
    return None


def trace(coding: encode.Encoder, rgb: np.ndarray) -> list[list[float]]:
  """Returns a row of `TRACE_COLUMNS` for each round of a search. The costs are estimates in bpp."""
  rows = []

  def record(step: int, temperature: float, relaxed_cost: float, true_cost: float) -> None:
    rows.append([step, true_cost, relaxed_cost, temperature])

  coding = dataclasses.replace(coding, options=dataclasses.replace(coding.options, callback=record))
  encoder = coding.for_image(pictures.Picture(rgb))
  rate_index = encoder.rate_index(coding.lmbda)
  if coding.search_config.steps:
    with coding.device_config.applied():
      coding.new_search().refine(encoder.problem(rate_index, encoder.lambdas(coding.lmbda)),
                                 encoder.analyze(rate_index))
  return rows
