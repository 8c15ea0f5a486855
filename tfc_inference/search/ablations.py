"""SGA's four alternatives in the paper's Table 1, by what each changes of it."""

from tfc_inference.options import Options
from tfc_inference.search import rounding, sga, updates

# A4 runs colder than SGA in the authors' code. The paper does not give its schedule.
_COLDER = sga.Temperature.capped(start=.2, rate=.004)
# The learning rates are the paper's. Each power is tuned for its own method, as SGA's is.
_RECIPES: dict[str, tuple[rounding.Rule, sga.LearningRate, sga.Temperature]] = {
    "map": (rounding.identity, sga.LearningRate(.005, power=.1), sga.TEMPERATURE),
    "ste": (rounding.straight_through, sga.LearningRate(.0001, power=.5), sga.TEMPERATURE),
    "noise": (rounding.uniform_noise, sga.LearningRate(.005, power=.25), sga.TEMPERATURE),
    "anneal": (sga.mean, sga.LearningRate(.005, power=.15), _COLDER)}
NAMES = tuple(_RECIPES)
# These drift away from a good rounding, so their result is the best iterate and not the last.
KEEP_THEIR_BEST = ("map", "ste")


def update(name: str, options: Options) -> updates.Adam:
  """Equal arguments give equal updates, which share a traced loop."""
  rule, learning_rate, temperature = _RECIPES[name]
  return updates.Adam(rule, learning_rate.under(options), temperature.under(options))
