"""One evaluation: the measurements, then the tables and figures."""

import contextlib
import dataclasses
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tfc_inference import errors, options
from tfc_inference.batch import report
from tfc_inference.evaluation import curves, exchange, folder, measuring, plots, points, scores
from tfc_inference.images import image_files
from tfc_inference.system import files, progress

_Results = dict[tuple[str, points.Point], measuring.Result]
# results.csv is written whole, so after every image would take quadratic time.
_SECONDS_BETWEEN_SAVES = 10
_SEARCHES = {options.REFINED, *options.METHODS} - {"none"}
# The methods that are quick enough to aim at a size, for crops.png.
_AIMED = ("none", "mean_field", "soft", options.REFINED)


@dataclasses.dataclass(frozen=True)
class Evaluation:
  """What to measure and compare.

  Attributes:
    bench: Codes, and keeps the files.
    paths: Of the images, by name.
    methods: The points of each.
    others: Curves from the user's files.
    score: Of the plots and the summary.
  """

  bench: measuring.Bench
  paths: Mapping[str, str]
  methods: Mapping[str, Sequence[points.Point]]
  others: Mapping[str, exchange.Points]
  score: scores.Score

  def run(self) -> list[str]:
    """Returns the lines that sum it up."""
    for point in self._points:
      if point.source:
        self.bench.encoder_for(point)
    with folder.claimed(self.bench.output_dir):
      results = self._recall()
      folder.keep_earlier(self.bench.output_dir, (
          (name, point.method, point.quality) for name in self.paths for point in self._points))
      self._measure(results)
      lines = self._compare(results)
      self._show_first_image(results)
    return lines

  @property
  def _points(self) -> list[points.Point]:
    return [point for own in self.methods.values() for point in own]

  def _output(self, name: str) -> str:
    return files.join(self.bench.output_dir, name)

  def _recall(self) -> _Results:
    """All that is there, first: a clash then stops no work, and no save has fewer rows."""
    results: _Results = {}
    for name, path in self.paths.items():
      if recorded := [point for point in self._points if self.bench.has_record(name, point)]:
        rgb = image_files.read(path, warn=False).rgb
        results |= {(name, point): result for point in recorded
                    if (result := self.bench.recall(name, rgb, point))}
    return results

  def _measure(self, results: _Results) -> None:
    saved = time.monotonic()
    try:
      with progress.bar(len(self.paths) * len(self._points), "evaluate", "file",
                        len(results)) as bar:
        for name, path in self.paths.items():
          missing = [point for point in self._points if (name, point) not in results]
          if not missing:
            continue
          rgb = image_files.read(path).rgb
          for point in missing:
            with errors.about(path):
              results[name, point] = self.bench.measure(name, rgb, point, folder.readers_of(path))
            bar.update()
            if time.monotonic() > saved + _SECONDS_BETWEEN_SAVES:
              self._save(results)
              saved = time.monotonic()
    finally:
      if results:
        self._save(results)

  def _save(self, results: _Results) -> None:
    series = {point: {"model": point.source.path, "lambda": self.bench.encoder_for(point).lmbda}
              for point in self._points if point.source and point.in_series}
    report.write_csv(
        self._output(folder.RESULTS), measuring.COLUMNS + (["model", "lambda"] if series else []),
        (vars(results[name, point]) | series.get(point, {"model": "", "lambda": ""})
         for name in self.paths for point in self._points if (name, point) in results))

  def _compare(self, results: _Results) -> list[str]:
    columns = ["bpp", "encode_seconds", *(score.column for score in scores.ALL)]
    codecs = {method: exchange.means(
        (vars(results[name, point]) for point in own for name in self.paths), columns)
              for method, own in self.methods.items()}
    for method, means in codecs.items():
      files.write(self._output(folder.curve_file(method)), exchange.to_json(
          method, f"Measured by tfc-inference: means over {len(self.paths)} images", means))

    # Published means can be compared only with means over the same images.
    is_kodak = {name.split(".")[0] for name in self.paths} == {f"kodim{i:02}" for i in range(1, 25)}
    shown, lines = self._shown_score(codecs), []
    for score in scores.ALL:
      measured, others = curves.of(codecs, score), curves.of(self.others, score)
      published = curves.published(score)
      outside = published | others if is_kodak else others
      table = curves.bd_table(measured, measured | outside, score)
      report.write_csv(self._output(score.table), curves.bd_columns(score), table)
      if score is shown:
        anchor = "none" if "none" in measured else next(iter(measured))
        files.write(self._output("rate_distortion.png"),
                    plots.rate_distortion(measured, others, published, score))
        files.write(self._output("savings.png"), plots.savings(measured | others, anchor, score))
        anchors = {anchor: measured[anchor]} | outside
        self._warn(measured, anchors, score)
        lines = [_line(row, score) for row in table if row["anchor"] in anchors]
    return lines

  def _shown_score(self, codecs: Mapping[str, exchange.Points]) -> scores.Score:
    if len(curves.of(codecs, self.score)) == len(codecs):
      return self.score
    errors.log.warning("%s needs %d pixels a side in every image; comparing by PSNR",
                       self.score.title, self.score.least_side)
    return scores.PSNR

  def _warn(self, measured: plots.Curves, anchors: plots.Curves, score: scores.Score) -> None:
    texts = [f"{name} has no {score.title}, and is left out; choose another --score"
             for name in self.others if name not in anchors]
    for method, curve in measured.items():
      if dropped := len(self.methods[method]) - len(curve.bpp):
        texts.append(f"the curve of {method} leaves out {dropped} of its points, which are "
                     f"lossless or have no more {score.title} than a smaller one")
      texts += [text for name, anchor in anchors.items() if name != method
                for text in curves.doubts({name: anchor, method: curve}, score)]
    for text in dict.fromkeys(texts):
      errors.log.warning("%s", text)

  def _show_first_image(self, results: _Results) -> None:
    name, path = next(iter(self.paths.items()))
    rgb = image_files.read(path, warn=False).rgb
    middles = [sorted(own, key=lambda point: results[name, point].bytes if point.in_series
                      else point.quality)[(len(own) - 1) // 2] for own in self.methods.values()]
    files.write(self._output("crops.png"), plots.crops(
        self._at_equal_size(name, rgb, middles, results[name, middles[0]].bytes)),
                folder.readers_of(path))
    if traces := {point.method: self.bench.trace(name, rgb, point)
                  for point in middles if point.method in _SEARCHES}:
      files.write(self._output("objective.png"),
                  plots.objective(traces, str(self.bench.shared.metric or "mse")))

  def _at_equal_size(self, name: str, rgb: np.ndarray, middles: Sequence[points.Point],
                     size: int) -> dict[str, np.ndarray]:
    """What the encoders make of as many bytes. A single-rate model stays at its own rate."""
    pictures = {"original": rgb}
    for point in middles:
      if point.source and point.method not in _AIMED:
        continue
      if not point.source or (len(point.source.model.lambdas) > 1 and not point.in_series):
        point = point.at_size(size)
      # A method that cannot reach this size has no picture.
      with contextlib.suppress(errors.Error):
        result = self.bench.recall(name, rgb, point) or self.bench.measure(
            name, rgb, point, folder.readers_of(self.paths[name]))
        caption = f"{plots.label(point.method)}\n{result.bytes} bytes, {result.psnr:.1f} dB"
        pictures[caption] = self.bench.decoded(name, point)
    return pictures


def _line(row: Mapping[str, Any], score: scores.Score) -> str:
  method, anchor, percent, low, high, _ = row.values()
  return (f"{method} against {anchor}: {percent:+.1f}% BD-rate, from {low} to {high} {score.unit}"
          + ("" if score is scores.PSNR else f" of {score.title}"))
