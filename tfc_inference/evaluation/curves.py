"""Rate-distortion curves, the Bjøntegaard difference between them, and when to doubt it."""

import math
import pathlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import bjontegaard
import numpy as np

from tfc_inference.evaluation import exchange, scores

# Bjøntegaard's method is defined on four points.
_ENOUGH_POINTS = 4
# Curves barely overlap if they share less than this much of the shorter one, or of the axis.
_ENOUGH_SHARE, _ENOUGH_SPAN = .5, 1.


class Curve(NamedTuple):
  """Two rising `[points]` arrays: bits per pixel, and the score as `Score.to_axis` gives it."""

  bpp: np.ndarray
  score: np.ndarray

  @classmethod
  def through(cls, points: Iterable[Iterable[float]]) -> "Curve":
    """Keeps the points at which both the rate and the score rise."""
    kept: list[tuple[float, ...]] = []
    finite = (point for point in map(tuple, points) if math.isfinite(point[1]))
    for point in sorted(finite, key=lambda point: (point[0], -point[1])):
      if not kept or np.all(np.greater(point, kept[-1])):
        kept.append(point)
    return cls(*np.reshape(kept, [-1, 2]).T)


def of(codecs: Mapping[str, exchange.Points], score: scores.Score) -> dict[str, Curve]:
  """The curves of the codecs that have this score."""
  pairs = {name: [(point["bpp"], score.to_axis(point[score.column])) for point in points
                  if not math.isnan(point.get(score.column, math.nan))]
           for name, points in codecs.items()}
  return {name: Curve.through(own) for name, own in pairs.items() if own}


def published(score: scores.Score = scores.PSNR) -> dict[str, Curve]:
  """Means over the 24 Kodak images. docs/results.md credits the sources."""
  codecs = exchange.read(str(pathlib.Path(__file__).with_name("kodak.csv")))
  return {f"published {name}": curve for name, curve in of(codecs, score).items()}


def overlap(a: Curve, b: Curve) -> tuple[float, float] | None:
  """Returns the lowest and the highest score that both curves reach, if they share a range."""
  if min(len(a.score), len(b.score)) < 2:
    return None
  low, high = max(a.score[0], b.score[0]), min(a.score[-1], b.score[-1])
  return (float(low), float(high)) if low < high else None


def bd_rate(anchor: Curve, curve: Curve) -> float:
  """Percent more bits than `anchor` at an equal score. Negative is better."""
  return float(bjontegaard.bd_rate(*anchor, *curve, method="pchip",
                                   require_matching_points=False, min_overlap=0))


def doubts(pair: Mapping[str, Curve], score: scores.Score) -> list[str]:
  """Why the BD-rate of two named curves is missing or is not to be trusted."""
  counts = {name: len(curve.score) for name, curve in pair.items()}
  if min(counts.values()) < 2:
    return [f"{name} has no BD-rate, since it has {'only one' if count else 'no'} usable point; "
            "give more qualities, or several single-rate models"
            for name, count in counts.items() if count < 2]
  found = [f"{name} has only {count} points, so its BD-rates are rough; {_ENOUGH_POINTS} are usual"
           for name, count in counts.items() if count < _ENOUGH_POINTS]
  both, span = " and ".join(sorted(pair)), overlap(*pair.values())
  if span is None:
    return [f"{both} have no BD-rate, since they share no range of {score.title}"]
  shorter = min(np.ptp(curve.score) for curve in pair.values())
  if (shared := span[1] - span[0]) < max(_ENOUGH_SHARE * shorter, _ENOUGH_SPAN):
    found.append(f"{both} share only {shared:.2g} {score.unit} of {score.title}, so their "
                 "BD-rate says little; give rates that overlap more")
  return found


def bd_columns(score: scores.Score) -> list[str]:
  return ["method", "anchor", "bd_rate_percent", f"from_{score.column}", f"to_{score.column}",
          "warning"]


def bd_table(curves: Mapping[str, Curve], anchors: Mapping[str, Curve],
             score: scores.Score) -> list[dict[str, Any]]:
  """Returns a row of `bd_columns` for each curve and anchor that overlap."""
  return [dict(zip(bd_columns(score), [
      method, name, round(bd_rate(anchor, curve), 2), round(span[0], 2), round(span[1], 2),
      ". ".join(doubts({method: curve, name: anchor}, score))], strict=True))
          for method, curve in curves.items() for name, anchor in anchors.items()
          if name != method and (span := overlap(anchor, curve))]
