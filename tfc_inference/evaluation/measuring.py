"""Codes an image at one point, and keeps the file and its figures for a rerun."""

import dataclasses
import hashlib
import json
import time
from typing import Any

import numpy as np

from tfc_inference import api, errors, options
from tfc_inference.encoder import encode
from tfc_inference.evaluation import classical, points, traces
from tfc_inference.images import metrics, pictures
from tfc_inference.search import msssim, ssimulacra2
from tfc_inference.system import files, stamps


@dataclasses.dataclass(frozen=True)
class Result:
  """A row of results.csv. For bits-back methods `bpp` is the net rate."""

  image: str
  method: str
  quality: float
  bpp: float
  psnr: float
  msssim: float
  encode_seconds: float
  bytes: int
  ssimulacra2: float


COLUMNS = [field.name for field in dataclasses.fields(Result)]
# Those that the records of every release have.
_FIGURES = COLUMNS[3:-1]


@dataclasses.dataclass(frozen=True)
class Bench:
  """Measures, or recalls what an earlier run measured.

  Attributes:
    output_dir: Gets each coded file and its figures, under `files/`.
    shared: The preset, steps, metric and seed.
  """

  output_dir: str
  shared: options.Options

  def encoder_for(self, point: points.Point, **changes: Any) -> encode.Encoder:
    """Raises if the method does not suit the point's model."""
    assert point.source
    method = None if point.method == options.REFINED else point.method
    chosen = dataclasses.replace(self.shared, method=method, lmbda=point.lmbda, **changes)
    with errors.about(point.source.path):
      return encode.Encoder.of(point.source.model, chosen, show_progress=True)

  def has_record(self, name: str, point: points.Point) -> bool:
    return files.exists(self._path(name, point) + ".json")

  def recall(self, name: str, rgb: np.ndarray, point: points.Point) -> Result | None:
    """None unless both the file and its record are whole. Raises if they are another run's."""
    path = self._path(name, point)
    record = _read_json(path + ".json")
    if not (isinstance(record, dict) and "origin" in record
            and all(isinstance(record.get(figure), int | float) for figure in _FIGURES)):
      return None
    # The records of the first release have no digests.
    if any(record.get(key, value) != value for key, value in self._origin(rgb, point).items()):
      raise errors.Error(f"{path} is from another image, model or preset; use another "
                         "--output_dir")
    data = files.read(path) if files.exists(path) else b""
    if (len(data) != record["bytes"] + len(_carried(rgb, point))
        or record.get("file", _digest(data)) != _digest(data)):
      return None
    score = record.get("ssimulacra2")
    if not isinstance(score, int | float):
      score = ssimulacra2.score(rgb, self.decoded(name, point))
    return Result(name, point.method, point.quality, ssimulacra2=score,
                  **{figure: record[figure] for figure in _FIGURES})

  def measure(self, name: str, rgb: np.ndarray, point: points.Point,
              readers: stamps.Stamp | None) -> Result:
    path, carried = self._path(name, point), _carried(rgb, point)
    if files.exists(path) or self.has_record(name, point):
      errors.log.warning("%s or its record is not whole; making both again", path)
    started = time.perf_counter()
    data = self._encode(rgb, point, carried)
    seconds = time.perf_counter() - started
    files.write(path, data, readers)
    decoded = self.decoded(name, point)
    if carried and point.source and api.read_side_info(point.source.model, data) != carried:
      raise errors.Error(f"{path}: the side information did not come back")
    size = len(data) - len(carried)
    result = Result(name, point.method, point.quality, 8 * size / (rgb.size / 3),
                    metrics.psnr(metrics.mse(rgb, decoded)), msssim.score(rgb, decoded),
                    seconds, size, ssimulacra2.score(rgb, decoded))
    record = self._origin(rgb, point) | {"file": _digest(data)} | vars(result)
    files.write(path + ".json", json.dumps(record).encode())
    return result

  def decoded(self, name: str, point: points.Point) -> np.ndarray:
    data = files.read(self._path(name, point))
    if point.source is None:
      return classical.decode(data)
    return api.decompress(point.source.model, data, device=self.shared.device)

  def trace(self, name: str, rgb: np.ndarray, point: points.Point) -> np.ndarray:
    """The objective over steps. Call `recall` first, which checks whose files these are."""
    path = self._path(name, point) + ".trace"
    if not isinstance(rows := _read_json(path), list):
      # The paper's 2000 steps are too slow to repeat on more than a crop.
      rows = traces.trace(self.encoder_for(point), rgb[:256, :256]).tolist()
      files.write(path, json.dumps(rows).encode())
    return np.reshape(rows, [-1, 3])

  def _path(self, name: str, point: points.Point) -> str:
    return files.join(self.output_dir, "files", f"{name}.{point.method}.{point.label}")

  def _origin(self, rgb: np.ndarray, point: points.Point) -> dict[str, Any]:
    source = point.source
    settings = f"{source.identity} {self.shared.identity()}" if source else ""
    return {"origin": _digest(settings.encode("utf-8", "surrogateescape") + rgb.tobytes()),
            "model": source.digest if source else ""}

  def _encode(self, rgb: np.ndarray, point: points.Point, carried: bytes) -> bytes:
    if point.source is None:
      return (classical.encode(point.method, rgb, point.quality) if point.size is None
              else classical.encode_near(point.method, rgb, point.size))
    coding = self.encoder_for(point, target_bpp=point.size and 24 * point.size / rgb.size)
    return coding.encode([pictures.Picture(rgb)], carried)[0].data


def _carried(rgb: np.ndarray, point: points.Point) -> bytes:
  """Side information for a bits-back file: more than its free bits can hold."""
  return bytes(4096 + rgb.size // 48) if point.method in options.BITS_BACK_METHODS else b""


def _digest(data: bytes) -> str:
  return hashlib.sha256(data).hexdigest()


def _read_json(path: str) -> Any:
  """None if the file is missing or cut."""
  data = files.read(path) if files.exists(path) else b""
  try:
    return json.loads(data)
  except ValueError:
    return None
