"""SGA's four alternatives in the paper's Table 1, by what each changes of it."""

import dataclasses

from tfc_inference.options import Options
from tfc_inference.search import rounding, sga, updates
from tfc_inference.tf_runtime import tf

NAMES = ("map", "ste", "noise", "anneal")
# These drift away from a good rounding, so their result is the best iterate and not the last.
KEEP_THEIR_BEST = ("map", "ste")


def _deterministic_temperature(progress: tf.Tensor) -> tf.Tensor:
  """A4 runs colder than SGA in the authors' code. The paper does not give its schedule."""
  return tf.minimum(tf.exp(-.004 * sga.STEPS * progress), .2)


_UPDATES = {
    "map": dataclasses.replace(sga.UPDATE, rule=rounding.identity),
    "ste": dataclasses.replace(sga.UPDATE, rule=rounding.straight_through,
                               learning_rate=lambda progress, steps: 1e-4),
    "noise": dataclasses.replace(sga.UPDATE, rule=rounding.uniform_noise),
    "anneal": dataclasses.replace(sga.UPDATE, rule=sga.mean,
                                  temperature=_deterministic_temperature)}


def update(name: str, options: Options) -> updates.Adam:
  """Equal arguments give equal updates, which share a traced loop."""
  return _UPDATES[name]
