"""The paper's Figure 2: the path of two latents under SGA, over the cost around them."""

import dataclasses

import numpy as np

from tfc_inference.encoder import encode
from tfc_inference.search import interface, loop, objectives, rounding, sga
from tfc_inference.tf_runtime import tf

# That of the paper's figure.
TEMPERATURE = .1
_POINTS_PER_STEP = 20


@dataclasses.dataclass(frozen=True)
class Landscape:
  """Two elements of y, in quantization steps from the means that the last z predicts.

  Attributes:
    path: `[rounds + 1, 2]`: their values at the start and after each round.
    samples: `[rounds, 2]`: for each but the first, a relaxed rounding that is drawn anew.
    temperatures: `[rounds]`: those of the samples.
    axes: The values of each that `costs` is for.
    costs: Eq. 5 in bits at `TEMPERATURE`, above its lowest. All other latents stay as they ended.
  """

  path: np.ndarray
  samples: np.ndarray
  temperatures: np.ndarray
  axes: list[np.ndarray]
  costs: np.ndarray


def explore(encoder: encode.Encoder, rgb: np.ndarray) -> Landscape | None:
  """Searches a small image, and follows the two elements that vary most. Needs a hyperprior."""
  model, config, exact = encoder.model, encoder.search_config, rounding.exact()
  if not isinstance(model, interface.Hyperprior):
    return None
  images, rate_index = tf.constant(rgb[None]), model.rate_index(encoder.lmbda)
  start = model.analyze(images, rate_index)
  objective = objectives.ImageCost(model)
  inputs = objectives.Inputs(images, tf.fill([1] * 4, encoder.lmbda), rate_index,
                             tf.constant([0, 0, *start[0].shape[1:3]]),
                             [tf.ones_like(latent[..., :1]) for latent in start])

  optimizer = loop.Loop(objective, config.method)
  run = loop.Run(optimizer, start, inputs, encoder.options.seed)
  history, temperatures = [np.ravel(start[0])], []
  for current in loop.rounds(config.steps):
    run.advance(current)
    history.append(np.ravel(run.latents[0]))
    temperatures.append(optimizer.temperature(current))
  pair = np.argsort(np.var(history, 0))[-2:]
  origin = model.predict(run.latents, exact, rate_index, interface.UNPADDED).origin
  path, (y, *hyper) = (np.array(history) - np.ravel(origin))[:, pair], run.latents

  def cost_at(*values: float) -> float:
    move = np.zeros_like(history[-1])
    move[pair] = values - path[-1]
    return float(objective.cost([y + move.reshape(y.shape), *hyper], exact, inputs)[0])

  integers = [np.arange(np.floor(own.min() - .5), np.ceil(own.max() + .5) + 1) for own in path.T]
  lattice = np.array([[cost_at(a, b) for b in integers[1]] for a in integers[0]])
  axes = [np.linspace(own[0], own[-1], _POINTS_PER_STEP * (len(own) - 1) + 1) for own in integers]
  first, second = map(_rounding_probabilities, axes, integers)
  samples = sga.sample(tf.constant(path[1:]), tf.constant(temperatures)[:, None],
                       rounding.Noise(encoder.options.seed))
  return Landscape(path, np.asarray(samples), np.array(temperatures), axes,
                   first @ (lattice - lattice.min()) @ second.T)


def expected_rounding(values: np.ndarray, temperature: float) -> np.ndarray:
  """Returns the mean of Eq. 4: each value's floor, plus its probability of rounding up."""
  return np.asarray(sga.mean(tf.constant(values, tf.float32), temperature, rounding.Noise(0)))


def _rounding_probabilities(values: np.ndarray, integers: np.ndarray) -> np.ndarray:
  """Returns `[values, integers]`: how likely each value is to be rounded to each integer."""
  return np.maximum(1 - np.abs(expected_rounding(values, TEMPERATURE)[:, None] - integers), 0)
