"""The figures of `evaluate` and `inspect`, as PNG bytes."""

import io
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import cm, color_sequences, colors, figure, ticker
from PIL import Image, ImageFilter
from scipy import interpolate

from tfc_inference import errors
from tfc_inference.evaluation import bits, curves, scores

Curves = Mapping[str, curves.Curve]
_COLOURS = {"unrefined": "#b4bcc6", "refined": "#1f5fa8"}
_MORE, _FEWER = "#c9423a", "#3b8bc2"
# The longest side of a picture in a panel, in pixels.
_SHOWN_SIDE = 1024
# A few extreme cells should not take the whole colour scale.
_SCALE_PERCENTILE = 99.5
# A panel's height over its width. A picture beyond these is stretched, so that its cells show.
_FLATTEST, _TALLEST = .4, 2.2


def label(method: str) -> str:
  """Returns a curve's name for a legend, where Matplotlib would typeset `$a$` and hide `_a`."""
  text = errors.printable(method).replace("$", r"\$")
  return "unrefined" if method == "none" else " " * text.startswith("_") + text[:80]


def png(sheet: figure.Figure) -> bytes:
  output = io.BytesIO()
  with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "Glyph .* missing")
    sheet.savefig(output, format="png", dpi=110)
  return output.getvalue()


def _bpp_at(curve: curves.Curve, values: np.ndarray) -> np.ndarray:
  """Returns the curve's bits per pixel at these scores, interpolated as for the BD-rate."""
  return np.exp(interpolate.pchip_interpolate(curve.score, np.log(curve.bpp), values))


def saved(anchor: curves.Curve, curve: curves.Curve) -> tuple[np.ndarray, np.ndarray]:
  """Returns scores that two overlapping curves reach, and the percent of bits saved at each."""
  span = curves.overlap(anchor, curve)
  assert span
  values = np.linspace(*span)
  return values, 100 * (1 - _bpp_at(curve, values) / _bpp_at(anchor, values))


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


def savings(named: Curves, anchor_name: str, score: scores.Score) -> bytes:
  """The percent of bits that each curve saves against the anchor, over the score."""
  sheet = figure.Figure((8, 5), layout="constrained")
  axes, anchor = sheet.subplots(), named[anchor_name]
  for name, curve in named.items():
    if curves.overlap(anchor, curve):
      axes.plot(*saved(anchor, curve), label=label(name))
      axes.legend(fontsize="small")
  axes.set(xlabel=f"{score.title} ({score.unit})",
           ylabel=f"Bits saved against {label(anchor_name)} (%)")
  # JPEG lies so far below that it would flatten the other curves.
  axes.set_ylim(bottom=max(axes.get_ylim()[0], -60))
  axes.grid(alpha=.3)
  return png(sheet)


def objective(traces: Mapping[str, np.ndarray], metric: str) -> bytes:
  """The paper's Figure 3, from each method's rows of `measuring.TRACE_COLUMNS`."""
  sheet = figure.Figure((11, 4.5), layout="constrained")
  left, right = sheet.subplots(1, 2)
  for name, rows in traces.items():
    steps, true, relaxed, _ = rows.T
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


def maps(rgb: np.ndarray, before: bits.Stage, after: bits.Stage) -> bytes:
  """The bits over the picture, and what refinement changed in them and in the error."""
  height, width = rgb.shape[:2]
  aspect = min(max(height / width, _FLATTEST), _TALLEST)
  sheet = figure.Figure((15, 2 * 4.35 * aspect + .8), layout="constrained")
  panels = sheet.subplots(2, 3)
  outlines = _outlines(_shown(rgb))

  def overlay(axes: Any, values: np.ndarray, scale: cm.ScalarMappable, title: str, unit: str,
              extend: str) -> None:
    tint = scale.to_rgba(_shown(values))[..., :3]
    _panel(axes, np.clip(tint + outlines, 0, 1), title, aspect)
    sheet.colorbar(scale, axes.inset_axes((1.02, 0, .035, 1)), label=unit, extend=extend)

  _panel(panels[0, 0], _shown(rgb), f"Original, {width}x{height}", aspect)
  _panel(panels[1, 0], _shown(after.decoded), "Decoded, refined", aspect)
  # On a linear scale all but the busiest cells would be black.
  amounts = cm.ScalarMappable(
      colors.PowerNorm(.6, 0, _scale_limit([before.map, after.map]), clip=True), "inferno")
  for axes, stage in zip(panels[0, 1:], (before, after), strict=True):
    overlay(axes, stage.map, amounts, f"{stage.name.capitalize()}: {stage.trial.bpp:.3f} bpp, "
            f"{stage.trial.psnr:.2f} dB", "Estimated bits per pixel", "max")

  old, new = (_cell_errors(rgb, stage.decoded, min(stage.strides)) for stage in (before, after))
  for axes, change, title, unit in (
      (panels[1, 1], after.map - before.map, "Change in bits (blue: fewer)", "Bits per pixel"),
      (panels[1, 2], new - old, "Change in error (blue: less)", "Squared error")):
    limit = _scale_limit([change])
    changes = cm.ScalarMappable(colors.Normalize(-limit, limit), "RdBu_r")
    overlay(axes, change, changes, title, unit, "both")
  return png(sheet)


def channels(before: bits.Stage, after: bits.Stage) -> bytes:
  """A row for each latent: the bits of its channels, and their change."""
  count = len(before.bits)
  sheet = figure.Figure((14, .4 + (3 if count < 5 else 2) * count), layout="constrained")
  for index, (left, right) in enumerate(sheet.subplots(count, 2, squeeze=False)):
    old, new = (stage.bits[index].sum((0, 1)) for stage in (before, after))
    edges = np.arange(len(old) + 1) - .5
    left.stairs(old, edges, fill=True, color=_COLOURS[before.name], label=before.name)
    left.stairs(new, edges, color=_COLOURS[after.name], label=after.name)
    left.set(ylabel="Estimated bits", title=f"Latent {index}, stride {before.strides[index]}: "
             f"{old.sum():,.0f} bits, then {new.sum():,.0f}")
    right.stairs(np.maximum(new - old, 0), edges, fill=True, color=_MORE)
    right.stairs(np.minimum(new - old, 0), edges, fill=True, color=_FEWER)
    right.axhline(0, color="black", linewidth=.5)
    right.set(ylabel="Refined less unrefined", title=f"Change: {new.sum() - old.sum():+,.0f} bits")
    for axes in (left, right):
      axes.set_xlabel("Channel" if index == count - 1 else "")
      axes.margins(x=.01)
      axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
      _tidy(axes, "y")
  sheet.axes[0].legend()
  return png(sheet)


def strings(before: bits.Stage, after: bits.Stage) -> bytes:
  """The real bytes of each part of the two files, above the estimates for their latents."""
  stages = before, after
  counts = [len(before.parts | after.parts), len(before.bits)]
  sheet = figure.Figure((9, 1.8 + .55 * sum(counts)), layout="constrained")
  real, estimated = sheet.subplots(2, sharex=True, height_ratios=counts)
  for axes, title, tables in (
      (real, "In the file", [stage.parts for stage in stages]),
      (estimated, "Estimated by the model", [stage.estimates for stage in stages])):
    names = list(tables[0] | tables[1])
    for shift, stage, table in zip((-.2, .2), stages, tables, strict=True):
      bars = axes.barh(np.arange(len(names)) + shift, [table.get(name, 0) for name in names], .4,
                       color=_COLOURS[stage.name], label=f"{stage.name}: "
                       f"{len(stage.trial.data):,} bytes, {stage.trial.psnr:.2f} dB")
      axes.bar_label(bars, fmt="{:,.0f}", padding=3, fontsize="small")
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - .5, -.5)
    axes.set_title(title, loc="left")
    axes.margins(x=.1)
    _tidy(axes, "x")
  estimated.set_xlabel("Bytes")
  sheet.legend(*real.get_legend_handles_labels(), loc="outside upper center", ncols=2,
               frameon=False)
  return png(sheet)


def _cell_errors(rgb: np.ndarray, decoded: np.ndarray, stride: int) -> np.ndarray:
  """For each pixel, the mean squared error of its cell."""
  cells = np.mean(np.square(rgb.astype(np.float32) - decoded), -1)
  for axis in (0, 1):
    cells = np.add.reduceat(cells, np.arange(0, cells.shape[axis], stride), axis)
  return bits.spread(cells, stride, rgb.shape[:2])


def _outlines(rgb: np.ndarray) -> np.ndarray:
  """The picture's edges without its brightness, which would pass for a value on the scale."""
  gray = Image.fromarray(rgb).convert("L")
  blurred = gray.filter(ImageFilter.GaussianBlur(1 + max(gray.size) / 150))
  return .2 * np.tanh((np.asarray(gray, np.float32) - np.asarray(blurred)) / 40)[..., None]


def _scale_limit(values: Sequence[np.ndarray]) -> float:
  return max(*(float(np.percentile(np.abs(each), _SCALE_PERCENTILE)) for each in values), 1e-3)


def _shown(array: np.ndarray) -> np.ndarray:
  """Returns `array` reduced to a panel's size, since Matplotlib needs many times its memory."""
  return np.asarray(Image.fromarray(array).reduce(math.ceil(max(array.shape[:2]) / _SHOWN_SIDE)))


def _panel(axes: Any, pixels: np.ndarray, title: str, aspect: float) -> None:
  axes.imshow(pixels, extent=(0, 1, aspect, 0))
  axes.set_title(title)
  axes.axis("off")


def _tidy(axes: Any, grid: str) -> None:
  axes.grid(axis=grid, alpha=.3)
  axes.set_axisbelow(True)
  axes.spines[["top", "right"]].set_visible(False)
