"""The evaluation's figures, as PNG bytes."""

import io
import warnings
from collections.abc import Mapping

import numpy as np
from matplotlib import color_sequences, figure
from scipy import interpolate

from tfc_inference import errors
from tfc_inference.evaluation import curves as curves_lib
from tfc_inference.evaluation import scores

Curves = Mapping[str, curves_lib.Curve]


def label(method: str) -> str:
  """A user's name stays text: Matplotlib would typeset `$a$`, and hide `_a` from a legend."""
  text = errors.printable(method).replace("$", r"\$")
  return "unrefined" if method == "none" else " " * text.startswith("_") + text[:80]


def png(sheet: figure.Figure) -> bytes:
  output = io.BytesIO()
  with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "Glyph .* missing")
    sheet.savefig(output, format="png", dpi=110)
  return output.getvalue()


def _bpp_at(curve: curves_lib.Curve, values: np.ndarray) -> np.ndarray:
  """Interpolates as the BD-rate does."""
  return np.exp(interpolate.pchip_interpolate(curve.score, np.log(curve.bpp), values))


def rate_distortion(measured: Curves, others: Curves, published: Curves,
                    score: scores.Score) -> bytes:
  sheet = figure.Figure((8, 6), layout="constrained")
  axes = sheet.subplots()
  # With the usual ten colours, a published curve would get that of a measured one.
  axes.set_prop_cycle(color=[*color_sequences["tab10"], "black", *color_sequences["tab20b"][::2]])
  for name, curve in measured.items():
    points, = axes.plot(*curve, "o", markersize=4, label=label(name))
    if len(curve.score) > 1:
      values = np.linspace(curve.score[0], curve.score[-1])
      axes.plot(_bpp_at(curve, values), values, color=points.get_color())
  limits = {"xlim": (0, axes.get_xlim()[1]), "ylim": axes.get_ylim()}
  for name, curve in others.items():
    axes.plot(*curve, "x-.", linewidth=1.2, markersize=4, label=label(name))
  for name, curve in published.items():
    axes.plot(*curve, "--", linewidth=1, label=label(name))
  axes.set(xlabel="Bits per pixel", ylabel=f"{score.title} ({score.unit})", **limits,
           title="Published curves are means over the 24 Kodak images" if published else "")
  axes.grid(alpha=.3)
  axes.legend(fontsize="small")
  return png(sheet)


def savings(curves: Curves, anchor_name: str, score: scores.Score) -> bytes:
  sheet = figure.Figure((8, 5), layout="constrained")
  axes, anchor = sheet.subplots(), curves[anchor_name]
  for name, curve in curves.items():
    if span := curves_lib.overlap(anchor, curve):
      values = np.linspace(*span)
      axes.plot(values, 100 * (1 - _bpp_at(curve, values) / _bpp_at(anchor, values)),
                label=label(name))
      axes.legend(fontsize="small")
  axes.set(xlabel=f"{score.title} ({score.unit})",
           ylabel=f"Bits saved against {label(anchor_name)} (%)")
  # JPEG lies so far below that it would flatten the other curves.
  axes.set_ylim(bottom=max(axes.get_ylim()[0], -60))
  axes.grid(alpha=.3)
  return png(sheet)


def objective(traces: Mapping[str, np.ndarray], metric: str) -> bytes:
  sheet = figure.Figure((11, 4.5), layout="constrained")
  left, right = sheet.subplots(1, 2)
  for name, rows in traces.items():
    steps, true, relaxed = rows.T
    style = "o-" if len(steps) < 10 else "-"  # A line through one round would not show.
    left.plot(steps, true, style, label=label(name))
    right.plot(steps, true - relaxed, style)
  left.set(xlabel="Step", ylabel=f"True objective (estimated bpp + {metric} term)")
  right.set(xlabel="Step", ylabel="Discretization gap (true less relaxed)")
  right.axhline(0, color="black", linewidth=.5)
  left.legend()
  return png(sheet)


def crops(pictures: Mapping[str, np.ndarray], side: int = 224) -> bytes:
  """The middle of each picture under its caption."""
  columns = min(len(pictures), 4)
  rows = -(-len(pictures) // columns)
  sheet = figure.Figure((2.6 * columns, 3.2 * rows), layout="constrained")
  for index, (caption, rgb) in enumerate(pictures.items()):
    top, left = (max(length - side, 0) // 2 for length in rgb.shape[:2])
    axes = sheet.add_subplot(rows, columns, index + 1)
    axes.imshow(rgb[top:top + side, left:left + side], interpolation="nearest")
    axes.set_title(caption, fontsize="small")
    axes.axis("off")
  return png(sheet)
