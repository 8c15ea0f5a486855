"""Bits-back files' net rates beside the NELBO, their decoding times, and what BBVI's steps buy."""

import argparse
import pathlib
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

import tfc_inference
from tfc_inference.models import loading
from tfc_inference.networks import fixed_point
from tfc_inference.system import startup

startup.prefer_onednn()  # Before the imports that load TensorFlow.

from tfc_inference.models.bits_back import bbvi, codec
from tfc_inference.search import rounding
from tfc_inference.tf_runtime import tf

Result = TypeVar("Result")
SAMPLES = 20


class Nelbo:
  """The estimated net bytes of a file's y, under various q(z)."""

  def __init__(self, model: codec.Codec, data: bytes):
    file = model.receiver.open(data)
    _, symbols, origin = model.receiver.decode_strings(file.strings, file.size, file.rate_index)
    self._model, self._rate_index = model, tf.constant(file.rate_index)
    self._y = tf.cast(symbols, tf.float32) + origin

  def _bits(self, posterior: list[tf.Tensor], quantize: Any) -> tf.Tensor:
    _, bits = self._model.bottleneck([self._y, *posterior], quantize, self._rate_index)
    return sum(map(tf.reduce_sum, bits))

  def _bytes(self, posterior: list[tf.Tensor]) -> float:
    return float(np.mean([self._bits(posterior, rounding.exact(sample))
                          for sample in range(SAMPLES)])) / 8

  def of_exact_bbvi(self, schedule: bbvi.Schedule) -> float:
    mean, index = self._model.bbvi(tf.cast(self._y, tf.int32), self._rate_index, schedule)
    log_ratio = np.log(bbvi.DEVIATIONS[index] / bbvi.USUAL_DEVIATION)
    return self._bytes([tf.concat(
        [fixed_point.real(mean) / bbvi.SYMBOLS_PER_STEP, np.float32(log_ratio)], -1)])

  def of_float_adam(self) -> float:
    start = self._model.amortized_posterior(self._y, self._rate_index)
    return self._bytes(tfc_inference.refine(self._bits, [start], method="map", steps=2000))


def timed(function: Callable[..., Result], *arguments: object) -> tuple[Result, float]:
  started = time.perf_counter()
  return function(*arguments), time.perf_counter() - started


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__)
  parser.add_argument("files", nargs="+", type=pathlib.Path,
                      help="As evaluate.py writes them with the default preset.")
  parser.add_argument("--model_path", default="photo-bits-back-1")
  parser.add_argument("--steps", type=int, nargs="+", default=[],
                      help="Compare these lengths of BBVI with floating-point Adam instead.")
  args = parser.parse_args()
  model = loading.load(args.model_path)
  if not isinstance(model, codec.Codec):
    parser.error("--model_path must be a bits-back model")
  for path in args.files:
    data = path.read_bytes()
    nelbo = Nelbo(model, data)
    if args.steps:
      floating = nelbo.of_float_adam()
      print(f"{path.name}: NELBO {floating:.0f} bytes with float Adam", *(
          f"{steps} steps {nelbo.of_exact_bbvi(bbvi.Schedule(steps)) / floating - 1:+.2%}"
          for steps in args.steps), sep=", ", flush=True)
      continue
    _, image_seconds = timed(tfc_inference.decompress, model, data)
    info, info_seconds = timed(tfc_inference.read_side_info, model, data)
    net, estimate = len(data) - len(info), nelbo.of_exact_bbvi(bbvi.Schedule())
    print(f"{path.name}: net {net} bytes, NELBO {estimate:.0f}, {net / estimate - 1:+.2%}; "
          f"image {image_seconds:.1f} s, side information {info_seconds:.1f} s", flush=True)


if __name__ == "__main__":
  main()
