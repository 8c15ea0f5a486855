"""The figures of the paper that `plots.py` does not draw, as PNG bytes."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib import figure

from tfc_inference.evaluation import curves, landscape, plots

_TEMPERATURES = (1., .5, .2, .1, .02)


class Line(NamedTuple):
  """A method's curve. Ours and the published one share a colour."""

  label: str
  colour: str
  curve: curves.Curve
  is_published: bool

  def draw(self, axes: Any, x: np.ndarray, y: np.ndarray, marker: str = "") -> None:
    axes.plot(x, y, "--" if self.is_published else marker + "-", color=self.colour, markersize=4,
              linewidth=1.2 if self.is_published else 1.8,
              label=self.label + (", published" if self.is_published else ", ours"))


def sga_landscape(found: landscape.Landscape, note: str) -> bytes:
  """Figure 2."""
  sheet = _sheet((8.5, 6), note)
  axes = sheet.subplots()
  sheet.colorbar(axes.contourf(*found.axes, found.costs.T, 30, cmap="viridis"),
                 label=f"SGA's objective at temperature {landscape.TEMPERATURE} (bits over its "
                 "lowest)")
  axes.plot(*found.path.T, color="magenta", label="Path")
  dots = axes.scatter(found.samples[:, 0], found.samples[:, 1], c=found.temperatures, cmap="Reds",
                      s=22, zorder=3, edgecolors="darkred", linewidths=.4)
  sheet.colorbar(dots, label="Temperature of a sample")
  axes.plot(*found.path[0], "D", color="deepskyblue", markersize=9, label="Start")
  axes.plot(*np.round(found.path[-1]), "o", color="white", markersize=13, label="Rounded result")
  axes.locator_params(integer=True)
  axes.grid(color="white", linestyle="--", linewidth=.7)
  axes.set(xlabel="The latent that varies second most", ylabel="The latent that varies most")
  axes.legend(facecolor="lightgray")
  return plots.png(sheet)


def baselines(lines: list[Line], comparable: list[Line], anchor: Line, note: str) -> bytes:
  """Figure 4: all `lines`, and what the `comparable` ones save against `anchor`."""
  sheet = _sheet((13.5, 5.5), note)
  left, right = sheet.subplots(1, 2)
  for line in lines:
    line.draw(left, *line.curve, marker="o")
  # The classical codecs' curves go on far past the paper's rates.
  shown = np.hstack([line.curve for line in lines if not line.is_published or line == lines[0]])
  left.set(xlabel="Bits per pixel", ylabel="PSNR (dB)", xlim=(0, 1.05 * shown[0].max()),
           ylim=(shown[1].min() - 1, shown[1].max() + 1))
  left.grid(alpha=.3)
  _savings(right, [(line, anchor) for line in comparable], f"the published {anchor.label}")
  # As in the paper, CAE and JPEG 2000 lie below the plot.
  right.set(xlim=left.get_ylim(), ylim=(max(right.get_ylim()[0], -40), None))
  if comparable != lines:
    right.set_title("Ours are left out here, as they are of other images", fontsize="medium")
  sheet.legend(*left.get_legend_handles_labels(), loc="outside right center", fontsize="small")
  return plots.png(sheet)


def ablations(pairs: list[tuple[Line, Line]], note: str) -> bytes:
  """Figure 5: what the first line of each pair saves against the second."""
  sheet = _sheet((9.5, 5.5), note)
  _savings(sheet.subplots(), pairs, "its own Base Hyperprior")
  if sheet.axes[0].get_legend_handles_labels()[0]:
    sheet.legend(loc="outside right center", fontsize="small")
  return plots.png(sheet)


def scalar_example() -> bytes:
  """Figures S1 and S2: Eq. 4, and the objective that it makes of z squared."""
  sheet = figure.Figure((10, 4), layout="constrained")
  left, right = sheet.subplots(1, 2)
  unit, x = np.linspace(0, 1, 201), np.linspace(-2, 2, 801)
  integers = np.arange(-2, 3)
  for temperature in _TEMPERATURES:
    left.plot(unit, landscape.expected_rounding(unit, temperature), label=f"{temperature:g}")
    right.plot(x, np.interp(landscape.expected_rounding(x, temperature), integers, integers ** 2))
  right.plot(x, x ** 2, "k:")
  left.set(xlabel="x", ylabel="Probability of rounding up")
  right.set(xlabel="x", ylabel="Expected square of the rounded x (dotted: of x)")
  left.legend(title="Temperature")
  return plots.png(sheet)


def schedules(traces: Mapping[int, Mapping[float, np.ndarray]], note: str) -> bytes:
  """Figure S3, from rows of `measuring.TRACE_COLUMNS` by delay and then by annealing rate."""
  sheet = _sheet((11, 4.8), note)
  for axes, (delay, own) in zip(sheet.subplots(1, len(traces), sharey=True, squeeze=False)[0],
                                traces.items(), strict=True):
    for (rate, rows), marker in zip(own.items(), itertools.cycle("os^")):
      axes.plot(rows[:, 0], rows[:, 1], marker=marker, markevery=[-1], label=f"c = {rate:g}")
    axes.set(xlabel="Step", title=f"Annealing from step {delay}")
    axes.grid(alpha=.3)
    axes.legend()
  sheet.axes[0].set_ylabel("True objective (estimated bpp + mse term)")
  return plots.png(sheet)


def _sheet(size: tuple[float, float], note: str) -> figure.Figure:
  sheet = figure.Figure(size, layout="constrained")
  sheet.suptitle(note, fontsize="medium")
  return sheet


def _savings(axes: Any, pairs: list[tuple[Line, Line]], anchor_name: str) -> None:
  for line, anchor in pairs:
    if line != anchor and curves.overlap(anchor.curve, line.curve):
      line.draw(axes, *plots.saved(anchor.curve, line.curve))
  axes.axhline(0, color="black", linewidth=.8)
  axes.set(xlabel="PSNR (dB)", ylabel=f"Bits saved against {anchor_name} (%)")
  axes.grid(alpha=.3)
