"""Rate-distortion curves, and the Bjøntegaard difference between them."""

import csv
import math
import pathlib
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import bjontegaard
import numpy as np

from tfc_inference.evaluation import measuring


class Curve(NamedTuple):
  bpp: np.ndarray
  psnr: np.ndarray

  @classmethod
  def through(cls, points: Iterable[Iterable[float]]) -> "Curve":
    """Keeps the points at which both rate and PSNR rise."""
    kept: list[tuple[float, ...]] = []
    for point in sorted(map(tuple, points)):
      if math.isfinite(point[1]) and (not kept or np.all(np.greater(point, kept[-1]))):
        kept.append(point)
    return cls(*np.reshape(kept, [-1, 2]).T)


def measured(results: Iterable[measuring.Result]) -> dict[str, Curve]:
  """Mean bpp and mean PSNR over the images at each quality, as in the paper."""
  points: dict[str, dict[float, list[tuple[float, float]]]] = {}
  for row in results:
    points.setdefault(row.method, {}).setdefault(row.quality, []).append((row.bpp, row.psnr))
  return {method: Curve.through(np.mean(pairs, 0) for pairs in by_quality.values())
          for method, by_quality in points.items()}


def published() -> dict[str, Curve]:
  """Means over the 24 Kodak images. docs/results.md credits the sources."""
  text = pathlib.Path(__file__).with_name("kodak.csv").read_text()
  rows = list(csv.DictReader(text.splitlines()))
  return {f"published {codec}": Curve.through(
      (float(row["bpp"]), float(row["psnr"])) for row in rows if row["codec"] == codec)
          for codec in dict.fromkeys(row["codec"] for row in rows)}


def overlap(a: Curve, b: Curve) -> tuple[float, float] | None:
  if min(len(a.psnr), len(b.psnr)) < 2:
    return None
  low, high = max(a.psnr[0], b.psnr[0]), min(a.psnr[-1], b.psnr[-1])
  return (float(low), float(high)) if low < high else None


def bd_rate(anchor: Curve, curve: Curve) -> float:
  """Percent more bits than `anchor` at equal PSNR. Negative is better."""
  return float(bjontegaard.bd_rate(*anchor, *curve, method="pchip",
                                   require_matching_points=False, min_overlap=0))


def bd_table(curves: Mapping[str, Curve],
             anchors: Mapping[str, Curve]) -> list[dict[str, object]]:
  return [{"method": method, "anchor": name, "bd_rate_percent": round(bd_rate(anchor, curve), 2),
           "from_psnr": round(span[0], 2), "to_psnr": round(span[1], 2)}
          for method, curve in curves.items() for name, anchor in anchors.items()
          if name != method and (span := overlap(anchor, curve))]
