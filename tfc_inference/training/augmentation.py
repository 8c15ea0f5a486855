"""Changes to training patches, which make a small data set go further."""

import numpy as np

_BAYER = (np.array([[0, 8, 2, 10], [12, 4, 14, 6], [3, 11, 1, 9], [15, 7, 13, 5]]) + .5) / 16


def augment(patch: np.ndarray, random: np.random.Generator) -> np.ndarray:
  """Turns and mirrors, and now and then shows colours that photos seldom have."""
  patch = np.rot90(patch, random.integers(4))[::random.choice([1, -1])]
  if random.random() < 1 / 16:
    patch = patch[..., random.permutation(3)]
  if random.random() < 1 / 16:
    stretched = (patch - patch.mean()) * random.uniform(1, 3) + patch.mean()
    patch = np.clip(np.rint(stretched), 0, 255).astype(np.uint8)
  return patch


def is_worth_a_step(patch: np.ndarray, random: np.random.Generator) -> bool:
  """Most patches of a screenshot are blank, and teach little."""
  changing = np.mean(patch[::8, 1:] != patch[::8, :-1])
  return random.random() < .1 + 2 * changing


def harden(patch: np.ndarray, random: np.random.Generator) -> np.ndarray:
  """Now and then adds grain, or turns a part of the patch into a pattern of single pixels."""
  result = patch.astype(np.float32)
  channels = random.choice([1, 3])
  if random.random() < 1 / 12:
    result += random.normal(0, random.uniform(1, 6), (*patch.shape[:2], channels))
  if random.random() < 1 / 16:
    sides = random.integers(len(patch) // 6, len(patch) * 2 // 3 + 1, 2)
    top, left = random.integers(len(patch) - sides + 1)
    part = result[top:top + sides[0], left:left + sides[1]]
    part[:] = _pattern(part if channels == 3 else part.mean(-1, keepdims=True), random)
  return np.clip(np.rint(result), 0, 255).astype(np.uint8)


def _pattern(part: np.ndarray, random: np.random.Generator) -> np.ndarray:
  rows, columns, _ = np.indices(part.shape)
  match random.integers(4):
    case 0:
      return part + random.normal(0, random.uniform(10, 90), part.shape)
    case 1:
      return 255. * (part > 255 * random.random(part.shape))
    case 2:
      return 255. * (part > 255 * _BAYER[rows % 4, columns % 4])
    case _:
      side, period = random.integers(1, 4), random.integers(2, 5)
      stripes = (rows // side + random.integers(2) * (columns // side)) % period == 0
      inverted = stripes & (random.random(part.shape[-1]) < .8)
      return 255. * ((part > random.uniform(0, 255, part.shape[-1])) ^ inverted)
