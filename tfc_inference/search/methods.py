"""A method is an update and its schedules. A preset picks one, and its steps.

`tunings.py` has the numbers of the mean-field updates. The others that are not the paper's are
tuned on training images with `benchmarks/search.py presets`, which gives gains and times.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping

from tfc_inference import errors
from tfc_inference.networks import tiles
from tfc_inference.options import Callback, Options
from tfc_inference.search import (
  ablations,
  distortion,
  interface,
  mean_field,
  perceptual,
  rounding,
  sga,
  tunings,
  updates,
)
from tfc_inference.tf_runtime import tf

# Time against gain. The time is in proportion to the steps, and the gain flattens.
_ADAM_STEPS = sga.PRESET_STEPS | {None: sga.PRESET_STEPS["default"]}
_MEAN_FIELD_STEPS = {None: 24, "fast": 8, "default": 24, "best": 80, "paper": sga.STEPS}
# A perceptual step takes longer, and most photos are coded with it.
_VIEWING_STEPS: dict[str | None, int] = {None: 16, "fast": 6, "default": 16}
# A small image's time goes largely to start-up. A large one's goes to the steps, whose last two
# fifths save about one percent of the bits.
_LARGE_SHARE = .6
# Every change in z moves the grid of the y around it, so z settles first. A longer span
# finds a better z, and leaves y fewer steps on its final grid.
_HYPER_SPAN = .7
# A model keeps the traced loops of this many functions of its callers: memory against tracing.
_KEPT_RULES = 4


def _soft_rate(progress: tf.Tensor, steps: tf.Tensor) -> tf.Tensor:
  """A short run needs long strides to get anywhere, and a long one ends lower with short ones."""
  peak = tf.minimum(.09 * (100 / steps) ** .25, .11)
  return peak * (.5 + .5 * tf.cos(math.pi * progress))


def _soft_temperature(progress: tf.Tensor) -> tf.Tensor:
  """Warmer lets latents cross between integers. Colder is nearer the true cost, but noisier."""
  return .6 - .49 * progress


def _soft_betas(steps: tf.Tensor) -> tuple[tf.Tensor, float]:
  """A short run cannot wait for a long momentum to turn."""
  return tf.clip_by_value(1 - 40 / steps, .3, .9), .98


@dataclasses.dataclass(frozen=True)
class Method:
  """What the optimizer loop needs to know.

  Attributes:
    update: Takes one step.
    preset_steps: How many steps each preset takes.
    keeps_best: Whether the result is the best iterate, and not the last.
    settles: Whether latents that stop moving are done.
    is_guarded: Whether a round that swings is taken again, with shorter moves.
    touch_up_start: From which progress a short run can go on from a finished one. From
      earlier, hyper-latents would move again, and a few steps cannot make up for that.
  """

  update: updates.Update
  preset_steps: Mapping[str | None, int] = dataclasses.field(
      default_factory=lambda: sga.PRESET_STEPS, hash=False)
  keeps_best: bool = False
  settles: bool = False
  is_guarded: bool = False
  touch_up_start: float = _HYPER_SPAN


class _CallersAdam(updates.Adam):
  """Descends through a caller's rule or metric. A model keeps only a few of its loops."""


METHODS = {
    "mean_field": Method(mean_field.OnFixedGrid(), _MEAN_FIELD_STEPS, settles=True,
                         touch_up_start=.5),
    "soft": Method(updates.Adam(rounding.soft, _soft_rate, _soft_temperature, _soft_betas,
                                _HYPER_SPAN), _ADAM_STEPS),
}
# The hyper-latents descend beside the mean field of y. Their noise and rate trade the distance that
# z can go in a few dozen steps against how still the grid of y stands.
_HYPER_UPDATE = updates.Adam(
    functools.partial(rounding.soft, loudness=.7),
    lambda progress, steps: .5 + .5 * tf.cos(math.pi * progress), _soft_temperature,
    lambda steps: (.5, .98), hyper_span=.74)
HYPERPRIOR_MEAN_FIELD = Method(
    mean_field.UnderHyperprior(hyper=_HYPER_UPDATE),
    _MEAN_FIELD_STEPS | {None: 40, "fast": 10, "default": 40, "best": 200},
    touch_up_start=_HYPER_UPDATE.hyper_span)


@dataclasses.dataclass(frozen=True)
class SearchConfig:
  """What to search with, and for how long.

  With `reduced_precision` a device may use 16 bits. A large image takes `large_share` of the steps.
  """

  method: Method
  steps: int
  reduced_precision: bool
  measure: distortion.Measure = distortion.squared_error
  max_seconds: float | None = None
  callback: Callback | None = None
  tuned: tunings.Tunings | None = None
  large_share: float = 1.

  def steps_for(self, height: int, width: int) -> int:
    return math.ceil(self.steps * (self.large_share if height * width >= tiles.LARGE else 1))


MEASURES = {measure.name: measure for measure in (
    distortion.squared_error, distortion.dissimilarity, perceptual.measure)}


def measure_of(options: Options) -> distortion.Measure:
  if callable(options.metric):
    return distortion.CallersMeasure(options.metric)
  return MEASURES[options.metric or ("perceptual" if options.target_ssimulacra2 else "mse")]


def search_config(options: Options, model: interface.Model | None = None) -> SearchConfig:
  """The refinement of y that the options ask for. It may have no steps."""
  name, measure = options.method, measure_of(options)
  has_mean_field = isinstance(model, interface.FixedGrid | interface.Hyperprior)
  if name == "mean_field" and not (has_mean_field and measure.is_local):
    other = "a metric of your own" if has_mean_field else "TFC's own models"
    raise errors.Error(f"mean_field does not work with {other}; use soft")
  if callable(name):
    own = dataclasses.replace(sga.update(options), rule=rounding.CallersRule(name))
    method = Method(_CallersAdam(**vars(own)))
  elif name in ablations.NAMES:
    method = Method(ablations.update(name, options), keeps_best=name in ablations.KEEP_THEIR_BEST)
  elif options.runs_sga:
    method = Method(sga.update(options))
  else:
    if name not in METHODS:
      name = "mean_field" if has_mean_field and measure.is_local else "soft"
    method = METHODS[name]
  if name == "mean_field" and isinstance(model, interface.Hyperprior):
    method = HYPERPRIOR_MEAN_FIELD
  tuned = None
  if model and isinstance(method.update, mean_field.MeanField):
    method = dataclasses.replace(method, is_guarded=measure.swings(model))
    if measure is perceptual.measure and isinstance(model, interface.FixedGrid):
      method = dataclasses.replace(method, preset_steps={**method.preset_steps, **_VIEWING_STEPS})
    tuned = tunings.of(nearest_bundled(model), measure.name)
  if isinstance(method.update, updates.Adam) and not measure.is_local:
    method = dataclasses.replace(method, update=_CallersAdam(**vars(method.update)))
  if model is not None and isinstance(method.update, _CallersAdam):
    _make_room(model, method, measure)
  steps = method.preset_steps[options.preset] if options.steps is None else options.steps
  is_hurried = (tuned and isinstance(model, interface.FixedGrid) and options.steps is None
                and options.preset in (None, "fast", "default"))
  return SearchConfig(method, steps if options.refines else 0,
                      options.preset != "paper" and measure.is_local, measure, options.max_seconds,
                      options.callback, tuned, _LARGE_SHARE if is_hurried else 1.)


def nearest_bundled(model: interface.Model) -> str:
  """The name of the bundled model whose tunings suit this one."""
  return ("photo-1" if isinstance(model, interface.Hyperprior)
          else "pyramid-2" if model.has_post_filter else "pyramid-1")


def _make_room(model: interface.Model, method: Method, measure: distortion.Measure) -> None:
  """Drops the loops of the oldest other functions: a caller may pass a new lambda every time."""
  keys: dict[object, list[object]] = {}
  for key in list(model.loops):
    if (isinstance(key, tuple) and isinstance(key[0], Method)
        and isinstance(key[0].update, _CallersAdam) and key[:2] != (method, measure)):
      keys.setdefault(key[:2], []).append(key)
  for old in list(keys)[:max(len(keys) + 1 - _KEPT_RULES, 0)]:
    for key in keys[old]:
      model.loops.pop(key, None)
