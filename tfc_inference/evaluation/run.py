"""One evaluation: the measurements, then the tables and figures."""

import contextlib
import dataclasses
import itertools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tfc_inference import api, errors, options
from tfc_inference.evaluation import classical, curves, measuring, plots
from tfc_inference.imaging import images, metrics
from tfc_inference.jobs import report
from tfc_inference.system import files, progress


def evaluate(bench: measuring.Bench, paths: Mapping[str, str], methods: Sequence[str],
             qualities: Sequence[float]) -> list[dict[str, Any]]:
  """Takes image paths by name, and returns the BD-rate table."""
  def output(name: str) -> str:
    return os.path.join(bench.output_dir, name)

  results = []
  with progress.bar(len(paths) * len(methods) * len(qualities), "evaluate", "file") as bar:
    for name, path in paths.items():
      rgb = images.read(path).rgb
      for method, quality in itertools.product(methods, qualities):
        results.append(bench.result(name, rgb, method, quality))
        bar.update()
      report.write_csv(output("results.csv"), list(vars(results[0])), map(vars, results))

  measured, published = curves.measured(results), curves.published()
  anchor = "none" if "none" in methods else methods[0]
  # Published means can be compared only with means over the same images.
  is_kodak = {name.split(".")[0] for name in paths} == {f"kodim{i:02}" for i in range(1, 25)}
  table = curves.bd_table(measured, measured | published if is_kodak else measured)
  report.write_csv(output("bd_rate.csv"),
                   ["method", "anchor", "bd_rate_percent", "from_psnr", "to_psnr"], table)
  files.write(output("rate_distortion.png"), plots.rate_distortion(measured, published))
  files.write(output("savings.png"), plots.savings(measured, anchor))

  name, path = next(iter(paths.items()))
  rgb, quality = images.read(path, warn=False).rgb, sorted(qualities)[(len(qualities) - 1) // 2]
  first = bench.result(name, rgb, methods[0], quality)
  files.write(output("crops.png"), plots.crops(_at_equal_size(bench, rgb, first, methods)))
  searches = {options.REFINED, *options.METHODS} - {"none"}
  if refining := [method for method in methods if method in searches]:
    files.write(output("objective.png"), plots.objective(
        {method: bench.trace(name, rgb, method, quality) for method in refining}))
  return [row for row in table if row["anchor"] == anchor or row["anchor"] in published]


def _at_equal_size(bench: measuring.Bench, rgb: np.ndarray, first: measuring.Result,
                   methods: Sequence[str]) -> dict[str, np.ndarray]:
  """What the plain, the default and the classical encoders make of as many bytes."""
  pictures = {"original": rgb}
  for method in methods:
    # A method that cannot reach this size has no picture.
    with contextlib.suppress(errors.Error):
      if method in options.CLASSICAL:
        data = _classical_at(method, rgb, first.bytes)
        decoded = classical.decode(data)
      elif method in ("none", "mean_field", "soft", options.REFINED):
        model = bench.model_for(method)[0]
        chosen = dataclasses.replace(bench.options_for(method, first.quality), lmbda=None,
                                     target_bpp=first.bpp)
        data = api.compress(model, rgb, **vars(chosen))
        decoded = api.decompress(model, data)
      else:
        continue
      psnr = metrics.psnr(metrics.mse(rgb, decoded))
      pictures[f"{plots.label(method)}\n{len(data)} bytes, {psnr:.1f} dB"] = decoded
  return pictures


def _classical_at(method: str, rgb: np.ndarray, size: int) -> bytes:
  low, high, tried = 1., 9., []
  for _ in range(7):
    middle = (low + high) / 2
    tried.append(classical.encode(method, rgb, middle))
    low, high = (middle, high) if len(tried[-1]) < size else (low, middle)
  return min(tried, key=lambda data: abs(len(data) - size))
