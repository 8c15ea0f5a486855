"""Bits-back files' net rates beside the NELBO, their decoding times, and what BBVI's steps buy."""

import argparse
import pathlib
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from tfc_inference import api
from tfc_inference.models import folders, loading
from tfc_inference.networks import fixed_point
from tfc_inference.system import startup

startup.prefer_onednn()


from tfc_inference.models.bits_back import algorithm_1, bbvi, posterior_tables
from tfc_inference.models.bits_back import codec as bits_back_codec
from tfc_inference.search import refinement, rounding
from tfc_inference.tf_runtime import tf

Result = TypeVar("Result")
SAMPLES = 20


class Nelbo:
  """The estimated net bytes of a file's y, under various q(z)."""

  def __init__(self, model: bits_back_codec.Codec, data: bytes):
    file = model.receiver.open(data)
    _, symbols, origin = model.receiver.decode_strings(file.strings, file.size, file.rate_index)
    self._model, self._setting = model, tf.constant(file.rate_index)
    self._y = tf.cast(symbols, tf.float32) + origin

  def _bits(self, posterior: list[tf.Tensor], quantize: Any) -> tf.Tensor:
    _, bits = self._model.bottleneck([self._y, *posterior], quantize, self._setting)
    return sum(map(tf.reduce_sum, bits))

  def _bytes(self, posterior: list[tf.Tensor]) -> float:
    return float(np.mean([self._bits(posterior, rounding.exact(sample))
                          for sample in range(SAMPLES)])) / 8

  def of_exact_bbvi(self, fit: bbvi.Bbvi, schedule: bbvi.Schedule) -> float:
    mean, index = fit(tf.cast(self._y, tf.int32), self._setting, schedule)
    log_ratio = np.log(posterior_tables.DEVIATIONS[index] / posterior_tables.USUAL_DEVIATION)
    return self._bytes([tf.concat(
        [fixed_point.real(mean) / posterior_tables.SYMBOLS_PER_STEP, np.float32(log_ratio)], -1)])

  def of_float_adam(self) -> float:
    start = self._model.amortized_posterior(self._y, self._setting)
    return self._bytes(refinement.refine(self._bits, [start], method="map", steps=2000))


def timed(function: Callable[..., Result], *arguments: object) -> tuple[Result, float]:
  started = time.perf_counter()
  return function(*arguments), time.perf_counter() - started


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__)
  parser.add_argument("files", nargs="+", type=pathlib.Path,
                      help="As evaluate.py writes them with the default preset.")
  parser.add_argument("--model_path", default=folders.bundled("bits_back"))
  parser.add_argument("--steps", type=int, nargs="+", default=[],
                      help="Compare these lengths of BBVI with floating-point Adam instead.")
  args = parser.parse_args()
  model = algorithm_1.require_model(loading.load(args.model_path))
  fit = bbvi.Bbvi(model.decoder)
  for path in args.files:
    data = path.read_bytes()
    nelbo = Nelbo(model, data)
    if args.steps:
      floating = nelbo.of_float_adam()
      print(f"{path.name}: NELBO {floating:.0f} bytes with float Adam", *(
          f"{steps} steps {nelbo.of_exact_bbvi(fit, bbvi.Schedule(steps)) / floating - 1:+.2%}"
          for steps in args.steps), sep=", ", flush=True)
      continue
    _, picture_seconds = timed(api.decompress, model, data)
    info, info_seconds = timed(api.read_side_info, model, data)
    net, estimate = len(data) - len(info), nelbo.of_exact_bbvi(fit, bbvi.Schedule())
    print(f"{path.name}: net {net} bytes, NELBO {estimate:.0f}, {net / estimate - 1:+.2%}; "
          f"picture {picture_seconds:.1f} s, side information {info_seconds:.1f} s", flush=True)


if __name__ == "__main__":
  main()
