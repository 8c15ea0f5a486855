"""Codes each image with each method and quality, and keeps the figures."""

import dataclasses
import hashlib
import json
import os
import time
from collections.abc import Callable

import numpy as np

from tfc_inference import api, errors, options
from tfc_inference.encoding import encoder
from tfc_inference.evaluation import classical, traces
from tfc_inference.imaging import metrics, pictures
from tfc_inference.inference import family
from tfc_inference.system import files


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


@dataclasses.dataclass(frozen=True)
class Bench:
  """Measures, or recalls what an interrupted run measured.

  Attributes:
    output_dir: Gets each coded file and its figures, under `files/`.
    model_for: Loads the model of a method, and names it.
    shared: The preset, steps and seed.
  """

  output_dir: str
  model_for: Callable[[str], tuple[family.Model, str]]
  shared: options.Options

  def options_for(self, method: str, quality: float) -> options.Options:
    return dataclasses.replace(self.shared, method=None if method == options.REFINED else method,
                               lmbda=options.lambda_of(quality))

  def _path(self, name: str, method: str, quality: float) -> str:
    return os.path.join(self.output_dir, "files", f"{name}.{method}.{quality:g}")

  def result(self, name: str, rgb: np.ndarray, method: str, quality: float) -> Result:
    path = self._path(name, method, quality)
    settings = "" if method in options.CLASSICAL else (
        f"{self.model_for(method)[1]} {self.shared.identity()}")
    origin = hashlib.sha256(settings.encode() + rgb.tobytes()).hexdigest()
    if files.exists(path + ".json"):
      record = json.loads(files.read(path + ".json"))
      if record.pop("origin") != origin:
        raise errors.Error(f"{path} is from another image, model or preset; use another "
                           "--output_dir")
      return Result(**record)
    started = time.perf_counter()
    data, carried = self._encode(rgb, method, quality)
    seconds = time.perf_counter() - started
    files.write(path, data)
    decoded = self._decode(files.read(path), method)
    if carried and api.read_side_info(self.model_for(method)[0], data) != carried:
      raise errors.Error(f"{path}: the side information did not come back")
    size = len(data) - len(carried)
    result = Result(name, method, quality, 8 * size / (rgb.size / 3),
                    metrics.psnr(metrics.mse(rgb, decoded)), metrics.msssim(rgb, decoded),
                    seconds, size)
    files.write(path + ".json", json.dumps({"origin": origin, **vars(result)}).encode())
    return result

  def trace(self, name: str, rgb: np.ndarray, method: str, quality: float) -> np.ndarray:
    """The objective over steps. Call `result` first, which checks what a rerun recalls."""
    path = self._path(name, method, quality) + ".trace"
    if not files.exists(path):
      # The paper's 2000 steps are too slow to repeat on more than a crop.
      rows = traces.trace(self.model_for(method)[0], rgb[:256, :256],
                          self.options_for(method, quality))
      files.write(path, json.dumps(rows.tolist()).encode())
    return np.reshape(json.loads(files.read(path)), [-1, 3])

  def _encode(self, rgb: np.ndarray, method: str, quality: float) -> tuple[bytes, bytes]:
    """A file, and the side information in it: more than its free bits can hold."""
    if method in options.CLASSICAL:
      return classical.encode(method, rgb, quality), b""
    carried = bytes(4096 + rgb.size // 48) if method in options.BITS_BACK_METHODS else b""
    coding = encoder.Encoder.of(self.model_for(method)[0], self.options_for(method, quality),
                                show_progress=True)
    return coding.encode([pictures.Picture(rgb)], carried)[0].data, carried

  def _decode(self, data: bytes, method: str) -> np.ndarray:
    if method in options.CLASSICAL:
      return classical.decode(data)
    return api.decompress(self.model_for(method)[0], data)
