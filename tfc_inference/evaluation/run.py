"""One evaluation: the measurements, then the tables and figures."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from tfc_inference import errors
from tfc_inference.batch import report
from tfc_inference.evaluation import curves, exchange, folder, measuring, plots, scores
from tfc_inference.images import image_files
from tfc_inference.options import METHODS, REFINED
from tfc_inference.system import files, progress

# The figures of each image, by name, at each point.
_Results = dict[tuple[str, measuring.Point], measuring.Figures]
_Methods = Mapping[str, Sequence[measuring.Point]]
_SEARCHES = {REFINED, *METHODS} - {"none"}
# The methods that are quick enough to aim at a size, for crops.png.
_AIMED = ("none", "mean_field", "soft", REFINED)


def evaluate(bench: measuring.Bench, paths: Mapping[str, str], methods: _Methods,
             others: Mapping[str, exchange.Points], score: scores.Score) -> list[str]:
  """Fills the bench's folder, and returns a line for each of the main BD-rates.

  Args:
    bench: Codes, and keeps the files.
    paths: Of the images, by name.
    methods: The points of each method's curve.
    others: Curves from the user's files.
    score: Of the plots and the lines.
  """
  lambdas = lambdas_of(bench, methods)
  with folder.claimed(bench.output_dir):
    results, codecs = measure(bench, paths, methods, lambdas)
    lines = _compare(bench, list(paths), codecs, others, score)
    _show_image(bench, *next(iter(paths.items())), methods, results)
  return lines


def lambdas_of(bench: measuring.Bench, methods: _Methods) -> dict[measuring.Point, float]:
  """Returns the lambda of each point that has a model. Raises if a method does not suit it."""
  return {point: bench.encoder_for(point).lmbda
          for own in methods.values() for point in own if point.model_path}


def measure(bench: measuring.Bench, paths: Mapping[str, str], methods: _Methods,
            lambdas: Mapping[measuring.Point, float]
            ) -> tuple[_Results, dict[str, exchange.Points]]:
  """Codes what earlier runs have not, and writes results.csv even if that fails midway.

  Returns:
    The figures of each file, and each method's means over the images.
  """
  points = [point for own in methods.values() for point in own]
  results: _Results = {}
  # Recalling all first finds another run's files before any work, and loses no row to a failure.
  for name, path in paths.items():
    rgb = image_files.read(path, warn=False).rgb
    results |= {(name, point): row for point in points if (row := bench.recall(name, rgb, point))}
  planned = [(name, point) for name in paths for point in points]
  folder.keep_earlier(bench.output_dir, [(name, at.method, at.quality) for name, at in planned])
  try:
    with progress.bar(len(planned), "evaluate", "file", len(results)) as bar:
      for name, path in paths.items():
        if missing := [point for point in points if (name, point) not in results]:
          rgb = image_files.read(path).rgb
          for point in missing:
            with errors.about(path):
              results[name, point] = bench.measure(name, rgb, point, folder.readers_of(path))
            bar.update()
  finally:
    series = ["model", "lambda"] if any(point.in_series for point in points) else []
    rows = [{"image": name, "method": point.method, "quality": point.quality,
             "model": point.model_path if point.in_series else "",
             "lambda": lambdas[point] if point.in_series else "", **results[name, point]}
            for name, point in planned if (name, point) in results]
    if rows:
      report.write_csv(table := files.join(bench.output_dir, folder.RESULTS),
                       ["image", "method", "quality", *bench.columns, *series], rows,
                       files.stamp_for_names(paths.values(), table))
  return results, {method: exchange.means(
      (results[name, point] | {"quality": point.quality} for point in own for name in paths),
      bench.columns) for method, own in methods.items()}


def write_traces(path: str, traces: Mapping[str, np.ndarray]) -> None:
  """Writes each method's rows of `Bench.trace` as one table. What is not known is left empty."""
  columns = ["method", *measuring.TRACE_COLUMNS]
  report.write_csv(path, columns, [
      dict(zip(columns, [method, int(step), *("" if math.isnan(x) else x for x in figures)],
               strict=True))
      for method, rows in traces.items() for step, *figures in rows.tolist()])


def _compare(bench: measuring.Bench, names: Sequence[str], codecs: Mapping[str, exchange.Points],
             others: Mapping[str, exchange.Points], shown: scores.Score) -> list[str]:
  """Writes the mean curves, the BD-rates and the plots of `shown`, and returns the summary."""
  output_dir = bench.output_dir
  for method, means in codecs.items():
    files.write(files.join(output_dir, folder.curve_file(method)), exchange.to_json(
        method, f"Measured by tfc-inference: means over {len(names)} images", means))
  if len(curves.of(codecs, shown)) < len(codecs):
    errors.log.warning("%s needs %d pixels a side in every image; comparing by PSNR",
                       shown.title, shown.least_side)
    shown = scores.PSNR
  # Published means can be compared only with means over the same images.
  is_kodak = exchange.is_kodak(names)
  outside, tables = {}, {}
  for score in bench.scores:
    measured = curves.of(codecs, score)
    outside[score] = (curves.published(score) if is_kodak else {}) | curves.of(others, score)
    tables[score] = curves.bd_table(measured, measured | outside[score], score)
    report.write_csv(files.join(output_dir, score.table), curves.bd_columns(score), tables[score])

  measured, given = curves.of(codecs, shown), curves.of(others, shown)
  baseline = "none" if "none" in measured else next(iter(measured))
  files.write(files.join(output_dir, "rate_distortion.png"),
              plots.rate_distortion(measured, given, curves.published(shown), shown))
  files.write(files.join(output_dir, "savings.png"),
              plots.savings(measured | given, baseline, shown))
  anchors = {baseline: measured[baseline]} | outside[shown]
  doubts = [f"{name} has no {shown.title}, and is left out; choose another --score"
            for name in others if name not in anchors]
  for method, curve in measured.items():
    if dropped := len(codecs[method]) - len(curve.bpp):
      doubts.append(f"the curve of {method} leaves out {dropped} of its points, which are "
                    f"lossless or have no more {shown.title} than a smaller one")
    doubts += [text for name, anchor in anchors.items() if name != method
               for text in curves.doubts({name: anchor, method: curve}, shown)]
  for text in dict.fromkeys(doubts):
    errors.log.warning("%s", text)
  unit = shown.unit + ("" if shown is scores.PSNR else f" of {shown.title}")
  return [f"{method} against {name}: {percent:+.1f}% BD-rate, from {low} to {high} {unit}"
          for method, name, percent, low, high, _ in map(dict.values, tables[shown])
          if name in anchors]


def _show_image(bench: measuring.Bench, name: str, path: str, methods: _Methods,
                results: _Results) -> None:
  """Writes crops.png, objective.png and objective.csv of one image, from each curve's middle."""
  rgb, readers = image_files.read(path, warn=False).rgb, folder.readers_of(path)
  middles = [sorted(own, key=lambda point: results[name, point]["bytes"] if point.in_series
                    else point.quality)[(len(own) - 1) // 2] for own in methods.values()]
  size, crops = int(results[name, middles[0]]["bytes"]), {"original": rgb}
  for point in middles:
    if point.model_path and point.method not in _AIMED:
      continue
    # All aim at the first method's size, but a single-rate model stays at its own rate.
    if not point.model_path or (len(point.model.lambdas) > 1 and not point.in_series):
      point = dataclasses.replace(point, label=f"{size}-bytes", lmbda=None, size=size)
    with contextlib.suppress(errors.Error):  # A method that cannot reach the size has no crop.
      row = bench.recall(name, rgb, point) or bench.measure(name, rgb, point, readers)
      caption = f"{plots.label(point.method)}\n{row['bytes']} bytes, {row['psnr']:.1f} dB"
      crops[caption] = bench.decoded(name, point)
  files.write(files.join(bench.output_dir, "crops.png"), plots.crops(crops), readers)
  if traces := {point.method: bench.trace(name, rgb, point)
                for point in middles if point.method in _SEARCHES}:
    write_traces(files.join(bench.output_dir, folder.TRACES), traces)
    files.write(files.join(bench.output_dir, "objective.png"),
                plots.objective(traces, str(bench.options.metric or "mse")))
