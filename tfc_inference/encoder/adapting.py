"""Fits the decoder to each picture, where the model's files have room for that.

Colours are turned before the search, and a filter is fitted after it. Each is kept only if it
lowers the cost of a real file, under the goal's own measure.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from tfc_inference.encoder import candidates
from tfc_inference.search import interface
from tfc_inference.tf_runtime import tf

# The share of its bits that an unrefined file must gain. The search makes up for part of a loss.
_WORTH_A_TURN = .002


def turned(bench: candidates.Workbench, rate_index: tf.Tensor, prices: np.ndarray,
           plain: Sequence[candidates.Candidate]) -> candidates.Workbench:
  """Turns the colours of those pictures whose unrefined files then cost less than `plain`."""
  if not bench.adapter:
    return bench
  tried = [dataclasses.replace(goal, turn=bench.adapter.turn_for(goal.for_latents[0], rate_index))
           for goal in bench.goals]
  other, chosen = bench.with_goals(tried), list(bench.goals)
  for index, (goal, price, before) in enumerate(zip(tried, prices, plain, strict=True)):
    if goal.turn:
      after = other.measure(other.analyze(rate_index), rate_index, index, decode=False)
      if after.cost(price) < before.cost(price) - _WORTH_A_TURN * before.bpp:
        chosen[index] = goal
  if not any(goal.turn for goal in chosen):
    return bench.with_goals(chosen)
  bench.forget()
  return other.with_goals(chosen)


def filtered(bench: candidates.Workbench, latents: interface.Latents, rate_index: tf.Tensor,
             lmbda: float,
             price: np.ndarray, index: int = 0, decode: bool = True) -> candidates.Candidate:
  """As `Workbench.measure`, but with the Wiener filter if that pays."""
  if not bench.adapter:
    return bench.measure(latents, rate_index, index, decode)
  best = min(_with_and_without(bench, latents, rate_index, lmbda, index),
             key=lambda trial: trial.cost(price))
  return bench.decoded(best, index) if decode else best


def _with_and_without(bench: candidates.Workbench, latents: interface.Latents,
                      rate_index: tf.Tensor,
                      lmbda: float, index: int) -> list[candidates.Candidate]:
  """The file with no filter, and then that with one, if one was found."""
  adapter, goal = bench.adapter, bench.goals[index]
  assert adapter
  own = [latent[index:index + 1] for latent in latents]
  (rgb, weights), turn = goal.for_latents, goal.turn or adapter.none
  data, blocks = bench.write(own, rate_index, goal)[0], adapter.blocks(own, rate_index)
  prices = np.broadcast_to(lmbda / 3 * (1 if weights is None else weights), rgb.shape[:2])
  return [
      bench.judge(adapter.file(data, each), goal.over(adapter.picture(blocks, rate_index, each)),
                      index)
      for each in (turn, adapter.with_filter(turn, blocks, rgb, prices, rate_index)) if each]
