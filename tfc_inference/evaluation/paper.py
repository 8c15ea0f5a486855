"""The experiments of Yang, Bamler and Mandt (2020): its figures, and its table of methods."""

import dataclasses
import math
import pathlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tfc_inference import errors
from tfc_inference.batch import report
from tfc_inference.evaluation import (
  curves,
  exchange,
  folder,
  landscape,
  measuring,
  paper_plots,
  plots,
  run,
  scores,
)
from tfc_inference.evaluation.experiment import Experiment
from tfc_inference.images import image_files, pictures
from tfc_inference.options import BITS_BACK_METHODS, PAPER_LAMBDAS, Options
from tfc_inference.search import ablations, sga
from tfc_inference.system import files


class Method(NamedTuple):
  """A row of Table 1, with its `--method` here and the name of its published curve, if any."""

  key: str
  name: str
  ours: str
  published: str
  colour: str


TABLE_1 = (
    Method("M1", "SGA", "sga", "yang2020-sga", "tab:orange"),
    Method("M2", "SGA + BB", "bb_sga", "yang2020-sga-bb", "tab:blue"),
    Method("M3", "Base Hyperprior", "none", "yang2020-base", "tab:brown"),
    Method("M4", "Context + Hyperprior", "", "minnen2018-context", "tab:green"),
    Method("M5", "Context-Adaptive", "", "lee2019", "tab:red"),
    Method("M6", "Hyperprior Scale-Only", "", "balle2018-scale", "tab:purple"),
    Method("M7", "CAE", "", "theis2017-cae", "tab:pink"),
    Method("M8", "BPG 4:4:4", "", "bpg444", "black"),
    Method("M9", "JPEG 2000", "", "jpeg2000", "tab:gray"),
    Method("A1", "MAP", "map", "", "tab:green"),
    Method("A2", "STE", "ste", "", "tab:purple"),
    Method("A3", "Uniform Noise", "noise", "", "tab:red"),
    Method("A4", "Deterministic Annealing", "anneal", "", "tab:pink"),
    Method("A5", "BB without SGA", "bb_no_sga", "", "tab:cyan"),
    Method("A6", "BB without iterative inference", "bb_plain", "", "tab:olive"))
_TABLE_COLUMNS = ("key", "name", "method", "ours_bd_rate_percent", "published_bd_rate_percent")
# Figure 3 is at this quality's lambda, 0.0025.
_TRACED_QUALITY = 2
# Figure S3's, in 2000 steps.
_ANNEALING_DELAYS, _ANNEALING_RATES = (0, 700), (.0005, .001, .002)
_LANDSCAPE_SIDE, _SHOWN_SIDE = 64, 224


def reproduce(experiment: Experiment) -> list[str]:
  """Fills the folder, or goes on where an earlier run stopped. Returns Table 1 as lines of text."""
  output_dir = experiment.output_dir
  bench = measuring.Bench(output_dir, Options(preset="paper", steps=experiment.steps,
                                              bbvi_steps=experiment.bbvi_steps))
  methods = {}
  for name in (method.ours for method in TABLE_1 if method.ours):
    if models := experiment.bits_back_models if name in BITS_BACK_METHODS else experiment.models:
      methods[name] = measuring.points_of(name, models, experiment.qualities, [])
  lambdas = run.lambdas_of(bench, methods)
  with folder.claimed(output_dir):
    paths = {name: _cropped(bench, name, path, experiment.side)
             for name, path in experiment.paths.items()}
    _, means = run.measure(bench, paths, methods, lambdas)
    table = _compare(experiment, output_dir, curves.of(means, scores.PSNR))
    point = min(methods["sga"], key=lambda each: abs(math.log(
        lambdas[each] / PAPER_LAMBDAS[_TRACED_QUALITY - 1])))
    if not point.in_series:
      point, = measuring.points_of("sga", experiment.models, [_TRACED_QUALITY], [])
    name, path = next(iter(paths.items()))
    _draw_searches(bench, name, image_files.read(path, warn=False).rgb, point)
    _draw_image(bench, name, experiment.paths[name], point, is_whole=experiment.side is None)
    files.write(files.join(output_dir, "figure_s1_s2_scalar_example.png"),
                paper_plots.scalar_example())
    files.write(files.join(output_dir, "differences.txt"),
                "".join(line + "\n" for line in experiment.differences()).encode())
  return table


def published(dataset: str) -> dict[str, curves.Curve]:
  """Returns the published curves of a data set. docs/paper.md credits the sources."""
  codecs = exchange.read(str(pathlib.Path(__file__).with_name("paper.csv")))
  found = {name.removesuffix(f" on {dataset}"): curve
           for name, curve in curves.of(codecs, scores.PSNR).items() if name.endswith(dataset)}
  return found | {name.removeprefix("published "): curve
                  for name, curve in curves.published().items() if dataset == "kodak"}


def _middle(rgb: np.ndarray, side: int) -> np.ndarray:
  top, left = (max(length - side, 0) // 2 for length in rgb.shape[:2])
  return rgb[top:top + side, left:left + side]


def _cropped(bench: measuring.Bench, name: str, path: str, side: int | None) -> str:
  """Returns the path of the image's middle, which is kept beside its coded files."""
  if side is None:
    return path
  crop = pictures.Picture(_middle(image_files.read(path).rgb, side))
  target = files.join(bench.output_dir, "files", f"{name}.middle-{side}.png")
  files.write(target, image_files.encode_png(crop), folder.readers_of(path))
  return target


def _compare(experiment: Experiment, output_dir: str,
             measured: Mapping[str, curves.Curve]) -> list[str]:
  """Writes Figures 4 and 5 and Table 1, and returns the table as lines of text."""
  known = published(experiment.dataset)
  ours = {each.key: paper_plots.Line(f"{each.key} {each.name}", each.colour, measured[each.ours],
                                     False) for each in TABLE_1 if each.ours in measured}
  theirs = {each.key: paper_plots.Line(f"{each.key} {each.name}", each.colour,
                                       known[each.published], True)
            for each in TABLE_1 if each.published in known}
  note = (f"Ours: {experiment.images}, {experiment.steps} steps. "
          f"Published: all of {experiment.dataset.title()}, {sga.STEPS} steps.")
  lines = [*theirs.values(), *(line for key, line in ours.items() if key.startswith("M"))]
  # No curve of BPG on Tecnick is at hand.
  files.write(files.join(output_dir, "figure_4_rate_distortion.png"), paper_plots.baselines(
      lines, lines if experiment.has_published_images else [*theirs.values()],
      theirs.get("M8", theirs["M3"]), note))
  pairs = [(line, ours["M3"]) for line in ours.values()]
  pairs += [(theirs[key], theirs["M3"]) for key in ("M1", "M2")]
  files.write(files.join(output_dir, "figure_5_ablations.png"), paper_plots.ablations(pairs, note))

  def bd_rate(side: Mapping[str, paper_plots.Line], key: str) -> float | str:
    pair = (side["M3"].curve, side[key].curve) if key in side else None
    return round(curves.bd_rate(*pair), 1) if pair and curves.overlap(*pair) else ""

  rows = [(each.key, each.name, each.ours, bd_rate(ours, each.key), bd_rate(theirs, each.key))
          for each in TABLE_1]
  report.write_csv(files.join(output_dir, "table_1_methods.csv"), _TABLE_COLUMNS,
                   [dict(zip(_TABLE_COLUMNS, row, strict=True)) for row in rows])
  return ["{:3}{:31}{:10}{:>6}{:>11}".format(*row).rstrip()
          for row in [("", "BD-rate against M3 (%)", "--method", "Ours", "Published"), *rows]]


def _draw_searches(bench: measuring.Bench, name: str, rgb: np.ndarray,
                   point: measuring.Point) -> None:
  """Writes Figures 2, 3 and S3, and the numbers of the last two."""
  def path(end: str) -> str:
    return files.join(bench.output_dir, "figure_" + end)

  encoder = bench.encoder_for(point)
  steps = encoder.search_config.steps
  note = f"A crop of the first image, lambda {encoder.lmbda:.3g}, {steps} steps"
  traces = {method: bench.trace(name, rgb, dataclasses.replace(point, method=method))
            for method in ("sga", *ablations.NAMES)}
  run.write_traces(path("3_discretization.csv"), traces)
  files.write(path("3_discretization.png"), plots.objective(traces, "mse"))

  delays = [round(delay * steps / sga.STEPS) for delay in _ANNEALING_DELAYS]
  rates = [rate * sga.STEPS / steps for rate in _ANNEALING_RATES]
  schedules = {
      delay: {rate: bench.trace(name, rgb, point, annealing_rate=rate, annealing_delay=delay)
              for rate in rates} for delay in delays}
  run.write_traces(path("s3_annealing.csv"), {
      f"sga annealing_rate={rate:g} annealing_delay={delay}": schedules[delay][rate]
      for delay in delays for rate in rates})
  files.write(path("s3_annealing.png"), paper_plots.schedules(schedules, note))

  with encoder.device_config.applied():
    found = landscape.explore(encoder, _middle(rgb, _LANDSCAPE_SIDE))
  if found:
    files.write(path("2_landscape.png"), paper_plots.sga_landscape(found, note))
  else:
    errors.log.warning("Figure 2 is left out, since it needs a model of the paper's kind")


def _draw_image(bench: measuring.Bench, name: str, path: str, point: measuring.Point,
                is_whole: bool) -> None:
  """Writes Figure 6: the image from SGA, and from the base model and AVIF at about its size."""
  rgb, readers = image_files.read(path, warn=False).rgb, folder.readers_of(path)
  if not is_whole:  # In a smaller crop, AVIF's header alone would be larger than our file.
    name, rgb = f"{name}.middle-{_SHOWN_SIDE}", _middle(rgb, _SHOWN_SIDE)
  panels = {"Original": rgb}

  def add(title: str, own: measuring.Point) -> int:
    row = bench.recall(name, rgb, own) or bench.measure(name, rgb, own, readers)
    panels[f"{title}\n{row['bpp']:.3f} bpp, {row['psnr']:.1f} dB"] = bench.decoded(name, own)
    return int(row["bytes"])

  size = add("M1 SGA", point)
  base = dataclasses.replace(point, method="none")
  try:
    add("M3 Base Hyperprior", base if point.in_series else dataclasses.replace(
        base, label=f"{size}-bytes", lmbda=None, size=size))
  except errors.Error:  # The model cannot make so small a file without a search.
    add("M3 Base Hyperprior", base)
  add("AVIF 4:4:4, in place of BPG", measuring.Point("avif", 0, f"{size}-bytes", size=size))
  files.write(files.join(bench.output_dir, "figure_6_image.png"), plots.crops(panels, _SHOWN_SIDE),
              readers)
