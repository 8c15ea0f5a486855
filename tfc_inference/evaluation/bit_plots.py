"""The pictures of `inspect`, as PNG bytes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import cm, colors, figure, ticker
from PIL import Image, ImageFilter

from tfc_inference.evaluation import bits, plots

_COLOURS = {"unrefined": "#b4bcc6", "refined": "#1f5fa8"}
_MORE, _FEWER = "#c9423a", "#3b8bc2"
# The longest side of a picture in a panel, in pixels.
_SHOWN_SIDE = 1024
# A few extreme cells should not take the whole colour scale.
_SCALE_PERCENTILE = 99.5
# A panel's height over its width. A picture beyond these is stretched, so that its cells show.
_FLATTEST, _TALLEST = .4, 2.2


def maps(rgb: np.ndarray, before: bits.Stage, after: bits.Stage) -> bytes:
  """The bits over the picture, and what refinement changed in them and in the error."""
  height, width = rgb.shape[:2]
  aspect = min(max(height / width, _FLATTEST), _TALLEST)
  sheet = figure.Figure((15, 2 * 4.35 * aspect + .8), layout="constrained")
  panels = sheet.subplots(2, 3)
  outlines = _outlines(_shown(rgb))

  def overlay(axes: Any, values: np.ndarray, scale: cm.ScalarMappable, title: str) -> None:
    tint = scale.to_rgba(_shown(values))[..., :3]
    _panel(axes, np.clip(tint + outlines, 0, 1), title, aspect)

  _panel(panels[0, 0], _shown(rgb), f"Original, {width}x{height}", aspect)
  _panel(panels[1, 0], _shown(after.decoded), "Decoded, refined", aspect)
  # On a linear scale all but the busiest cells would be black.
  amounts = cm.ScalarMappable(
      colors.PowerNorm(.6, 0, _reach([before.map, after.map]), clip=True), "inferno")
  for axes, stage in zip(panels[0, 1:], (before, after), strict=True):
    overlay(axes, stage.map, amounts, f"{stage.name.capitalize()}: {stage.trial.bpp:.3f} bpp, "
            f"{stage.trial.psnr:.2f} dB")
    _colour_bar(axes, amounts, "Estimated bits per pixel", "max")

  errors = [_cell_errors(rgb, stage.decoded, min(stage.strides)) for stage in (before, after)]
  for axes, change, title, unit in (
      (panels[1, 1], after.map - before.map, "Change in bits (blue: fewer)", "Bits per pixel"),
      (panels[1, 2], errors[1] - errors[0], "Change in error (blue: less)", "Squared error")):
    reach = _reach([change])
    changes = cm.ScalarMappable(colors.Normalize(-reach, reach), "RdBu_r")
    overlay(axes, change, changes, title)
    _colour_bar(axes, changes, unit, "both")
  return plots.png(sheet)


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
  return plots.png(sheet)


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
  return plots.png(sheet)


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


def _reach(values: Sequence[np.ndarray]) -> float:
  return max(*(float(np.percentile(np.abs(each), _SCALE_PERCENTILE)) for each in values), 1e-3)


def _shown(array: np.ndarray) -> np.ndarray:
  """Matplotlib needs many times a picture's memory, so a large one is reduced first."""
  return np.asarray(Image.fromarray(array).reduce(math.ceil(max(array.shape[:2]) / _SHOWN_SIDE)))


def _panel(axes: Any, pixels: np.ndarray, title: str, aspect: float) -> None:
  axes.imshow(pixels, extent=(0, 1, aspect, 0))
  axes.set_title(title)
  axes.axis("off")


def _colour_bar(axes: Any, scale: cm.ScalarMappable, title: str, extend: str) -> None:
  axes.figure.colorbar(scale, axes.inset_axes((1.02, 0, .035, 1)), label=title, extend=extend)


def _tidy(axes: Any, grid: str) -> None:
  axes.grid(axis=grid, alpha=.3)
  axes.set_axisbelow(True)
  axes.spines[["top", "right"]].set_visible(False)
