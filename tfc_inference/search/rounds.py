"""Cuts a search into rounds of a few steps, and fits them into a time budget."""

import dataclasses
import math
import time
from collections.abc import Iterator

STEPS_PER_ROUND = 10


@dataclasses.dataclass(frozen=True)
class Round:
  """Steps `first` up to `last` of `total`.

  Attributes:
    progress: How far through its schedules, from 0 to 1, the search is at `first`.
    pace: How much further each step takes it.
  """

  first: int
  last: int
  total: int
  progress: float
  pace: float


def plan(steps: int, progress: float = 0., seconds: float | None = None,
         pause: float = 0.) -> Iterator[Round]:
  """Rounds that end at a progress of 1: after `steps`, or after fewer if `seconds` run out.

  One of them starts with the first step past the progress `pause`.
  """
  deadline = time.monotonic() + (math.inf if seconds is None else seconds)
  done, total = 0, steps
  while done < total:
    # With a budget, short rounds at the start find out how long a step takes.
    count = min(STEPS_PER_ROUND, total - done, steps if seconds is None else max(done, 1))
    pace, started = (1 - progress) / (total - done), time.monotonic()
    if progress < pause:
      count = min(count, int((pause - progress) / pace + .001) + 1)
    yield Round(done, done + count, total, progress, pace)
    now = time.monotonic()
    if seconds is not None:
      # The first round pays for tracing too, so it says only whether any time is left.
      step_seconds = (now - started) / count if done else 0.
      affordable = (deadline - now) / max(step_seconds, 1e-9)
      total = min(steps, done + count + max(int(affordable), 0))
    done, progress = done + count, progress + count * pace
