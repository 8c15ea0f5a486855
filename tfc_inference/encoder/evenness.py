"""Gives each image the lambda at which it looks about as good as others of its quality.

At one lambda, squared error leaves dark, faint and HDR images far worse than bright, busy ones.
"""

import math

import numpy as np

from tfc_inference.encoder.candidates import ImageEncoder

# Over the training photos, an unrefined file falls short of an SSIMULACRA2 of 100 by about
# `_SHORTFALL * lambda ** -_DECAY`.
_SHORTFALL, _DECAY = 8.4, .39
# The share of an image's distance from that which is made up for. All of it would spend most bits
# where they gain least.
_SHARE = .7
# In octaves of lambda. Images with equal lambdas can share a search, so they move in steps.
_LOWEST, _HIGHEST, _STEP = -1, 3, .25


def lambda_for(encoder: ImageEncoder, nominal: float) -> float:
  """Returns the lambda for this image, where `nominal` is that of its quality."""
  image = encoder.image
  lmbda = nominal * image.hdr_gain
  if not image.is_evened or len(lambdas := encoder.model.lambdas) < 2:
    return lmbda
  scored = encoder.sample or encoder
  shortfall = 100 - scored.image.ssimulacra2(scored.unrefined_pixels(lmbda))
  if not shortfall > 0:  # It is exact, or too small for a score.
    return lmbda
  octaves = _SHARE / _DECAY * math.log2(shortfall / (_SHORTFALL * nominal ** -_DECAY))
  # A flat ground flatters the score of what lies on it.
  octaves = np.clip(octaves, 0 if image.is_partly_flat else _LOWEST, _HIGHEST)
  return float(np.clip(lmbda * 2 ** (_STEP * round(octaves / _STEP)), lambdas[0], lambdas[-1]))
