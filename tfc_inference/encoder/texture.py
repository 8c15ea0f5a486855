"""Measures the fine texture that a file has lost, and gives it grain in its place.

The numbers were fitted by gradient descent on SSIMULACRA2, DISTS and LPIPS together, on crops of
the training photos. Each pair is for the fine and the coarse band.
"""

import dataclasses

import numpy as np

from tfc_inference.encoder import regions
from tfc_inference.encoder.candidates import Candidate, ImageEncoder
from tfc_inference.format import container, extras, grain
from tfc_inference.networks import tiles
from tfc_inference.tf_runtime import devices

_LUMA = np.array([.299, .587, .114], np.float32)
# Energies are means of squares, in blocks of this side.
_BLOCK = 4
# The grain's standard deviation, for each unit of that of what was lost.
_GAINS = np.array([.68, 2.], np.float32)[:, None, None]
# What is lost beside an edge is no texture. So from this energy of the decoded detail on, a loss
# counts less, by this power.
_EDGE_ENERGIES = np.array([28., 1.6], np.float32)[:, None, None]
_EDGE_POWERS = np.array([.45, 2.3], np.float32)[:, None, None]
# Energies are averaged by their logarithms, above this floor, so that the calm places decide.
_FLOOR = .01
# A block is flat below the first energy, and below the second a clean slope that was rounded.
_FLAT, _CLEAN = 1e-4, .1
# Grain of a lower standard deviation would be rounded away.
_FAINTEST = .25
# An image has no grain if it would get less than this on average.
_LEAST_MEAN = .1
# The nodes are 32 pixels apart, or further until the record has at most so many bytes and this
# share of the file.
_SHIFTS, _BYTES, _SHARE = grain.SHIFTS[1:], 48, .025


def restored(encoder: ImageEncoder, candidate: Candidate) -> Candidate:
  """Returns the file with grain, decoded again, if it wants and lacks any.

  Its `error` stays that of the file without, since every measure takes noise for error.
  """
  file = candidate.bitstream
  if not (encoder.image.wants_grain and file) or file.kind in container.WITHOUT_LATENTS:
    return candidate
  losses, is_flat = _losses(encoder.image.picture.rgb, encoder.pixels_of(candidate))
  for shift in _SHIFTS:
    deviations = _deviations(losses, is_flat, file.size, shift)
    levels = np.rint(4 * np.sqrt(deviations)).clip(0, grain.LEVELS - 1).astype(np.uint8)
    record = grain.Grain(shift, levels).to_record()
    if len(record) <= _BYTES + _SHARE * len(candidate.data):
      break
  if deviations.sum(0).mean() < _LEAST_MEAN:
    return candidate
  file = dataclasses.replace(file, extras=extras.with_grain(file.extras, record))
  return encoder.read(file, candidate.free_bits, error=candidate.error)


def _losses(original: np.ndarray, decoded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
  """For each block: the texture's lost energy as `[2, rows, columns]`, and whether it is flat."""
  shape = [-(-side // _BLOCK) for side in original.shape[:2]]
  losses, is_flat = np.empty([2, *shape], np.float32), np.empty(shape, bool)

  def fill(corners: tuple[int, int, int, int]) -> None:
    top, left, bottom, right = corners
    wanted, got = (each[top:bottom, left:right, :3] @ _LUMA for each in (original, decoded))
    own, detail = _band_energies(wanted), _energies(got - _blurred(_blurred(got)))
    box = np.s_[..., top // _BLOCK:-(-bottom // _BLOCK), left // _BLOCK:-(-right // _BLOCK)]
    # An error where the original is smooth is an artefact, and no loss.
    losses[box] = (np.minimum(_band_energies(wanted - got), own) * (own.sum(0) > _CLEAN)
                   * (1 + detail / _EDGE_ENERGIES) ** -_EDGE_POWERS)
    is_flat[box] = own.sum(0) < _FLAT

  devices.each(fill, tiles.boxes(*original.shape[:2]))
  return losses, is_flat


def _deviations(losses: np.ndarray, is_flat: np.ndarray, size: tuple[int, int],
                shift: int) -> np.ndarray:
  """Returns `[2, nodes down, nodes across]`. No grain reaches a flat block."""
  down, across = (_tents(side, shift) for side in size)
  energies = np.exp(down @ np.log(losses + _FLOOR) @ across.T) - _FLOOR
  deviations = _GAINS * np.sqrt(energies.clip(0))
  return deviations * (deviations >= _FAINTEST) * (down @ is_flat @ across.T == 0)


def _tents(pixels: int, shift: int) -> np.ndarray:
  """Returns `[nodes, blocks]`: the weights of a mean over the blocks that each node reaches."""
  middles = np.arange(0, pixels, _BLOCK) + _BLOCK / 2
  weights = (1 - np.abs(np.arange(grain.nodes_along(pixels, shift))[:, None]
                        - middles / 2 ** shift)).clip(0)
  return (weights / weights.sum(1, keepdims=True)).astype(np.float32)


def _band_energies(plane: np.ndarray) -> np.ndarray:
  smooth = _blurred(plane)
  return np.stack([_energies(plane - smooth), _energies(smooth - _blurred(smooth, 2))])


def _energies(plane: np.ndarray) -> np.ndarray:
  return regions.as_cells(np.square(plane), _BLOCK).mean(1).mean(2)


def _blurred(plane: np.ndarray, spacing: int = 1) -> np.ndarray:
  """The binomial filter of three taps, which lie so many pixels apart, along both axes."""
  padded, far = np.pad(plane, spacing, "edge"), 2 * spacing
  rows = padded[:-far] + padded[far:] + 2 * padded[spacing:-spacing]
  return (rows[:, :-far] + rows[:, far:] + 2 * rows[:, spacing:-spacing]) / 16
