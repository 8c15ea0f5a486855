"""Turns a trained model's latents into sparse ones, by independent component analysis.

Training soon finds which patterns the channels of y should span, but leaves each
channel a random blend of them: a rotation pays only if three transforms change
together. Here it is solved for directly, and the pictures stay as they are.
"""

import dataclasses
from collections.abc import Iterable

import numpy as np

from tfc_inference.models import sparsity
from tfc_inference.models.hyperprior import mean_scale, stacks
from tfc_inference.tf_runtime import tf

BATCHES = 200
# Where a unit of y changes the pixels by one, a smaller deviation costs few bits.
_FREE_DEVIATION = .05
# Channels above this deviation hold a block's colours and slopes.
_SMOOTH_DEVIATION = .3
_NUDGE = .1


def realign(model: mean_scale.MeanScaleHyperpriorModel, batches: Iterable[tf.Tensor]) -> None:
  """Changes the basis of y, and suits the untrained hyperprior to it."""
  *analysis, last = model.analysis_transform.convs()
  first, *synthesis = model.synthesis_transform.convs()
  y = np.concatenate([model.analysis_transform(tf.cast(x, tf.float32) / 255. - model.pixel_offset)
                      for x in batches])
  centre = y.mean((0, 1, 2))
  mixing = _pixel_metric(stacks.Stack([first, *synthesis]), centre)
  mixing = mixing @ sparsity.rotation(_blocks(y - centre) @ mixing, _FREE_DEVIATION)
  deviations = 2 * np.median(np.abs((y - centre) @ mixing), (0, 1, 2)) + _FREE_DEVIATION / 5
  encoding, decoding = np.asarray(last.kernel) @ mixing, np.linalg.solve(mixing, first.kernel)
  # With kernels of equal size on both sides, one learning rate suits both.
  gains = ((np.sum(decoding ** 2, (0, 1, 3)) + 1e-6)
           / (np.sum(encoding ** 2, (0, 1, 2)) + 1e-6)) ** .25
  model.analysis_transform.assign([*analysis, dataclasses.replace(
      last, kernel=encoding * gains, bias=np.asarray(last.bias) @ mixing * gains)])
  model.synthesis_transform.assign(
      [dataclasses.replace(first, kernel=decoding / gains[:, None]), *synthesis])
  model.log_steps.assign_add(np.tile(np.log(gains), (len(model.lambdas), 1)))
  _suit_hyperprior(model, centre @ mixing * gains, deviations, gains)


def _blocks(y: np.ndarray) -> np.ndarray:
  """Groups the places of y in twos by twos."""
  side = min(y.shape[1], 2)
  grouped = tf.image.extract_patches(y, [1, side, side, 1], [1, side, side, 1], [1] * 4, "VALID")
  return np.reshape(grouped, [-1, side ** 2, y.shape[-1]])


def _pixel_metric(synthesis: stacks.Stack, centre: np.ndarray) -> np.ndarray:
  """The matrix that takes y to where distances are those between the pictures."""
  channels = len(centre)
  nudged = np.tile(centre, (channels + 1, 5, 5, 1))
  nudged[np.arange(channels), 2, 2, np.arange(channels)] += _NUDGE
  pictures = np.reshape(synthesis(nudged), [channels + 1, -1])
  responses = (pictures[:-1] - pictures[-1]) / _NUDGE
  energies, directions = np.linalg.eigh(responses @ responses.T)
  # A channel that the synthesis ignores must not make the matrix singular.
  return directions * np.sqrt(np.maximum(energies, 1e-4 * energies.max() + 1e-12))


def _suit_hyperprior(model: mean_scale.MeanScaleHyperpriorModel, means: np.ndarray,
                     deviations: np.ndarray, gains: np.ndarray) -> None:
  """Starts at each channel's mean and deviation, and lets no channel drown the others."""
  *hidden, last = model.hyper_synthesis_transform.convs()
  model.hyper_synthesis_transform.assign([*hidden, dataclasses.replace(
      last, kernel=last.kernel / 10, bias=np.concatenate([means, np.log(deviations * gains)]))])
  first, *rest = model.hyper_analysis_transform.convs()
  input_gains = 1.4 / np.sqrt(deviations) / gains
  model.hyper_analysis_transform.assign(
      [dataclasses.replace(first, kernel=first.kernel * input_gains[:, None]), *rest])
  # A sparse channel has no mean to predict, and one layer of ReLUs has too few
  # units to find the magnitudes of them all.
  model.folded.assign(np.float32(deviations < _SMOOTH_DEVIATION))
