"""Differentiable stand-ins for rounding, other than `sga.py`, and the noise that they draw."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

from tfc_inference import errors, tf_runtime
from tfc_inference.tf_runtime import tf

_TINY = 1e-5
# Odd, so that no two draws share a stream, and far from the seeds that people choose.
_STREAM_STRIDE = 0x4F1BBCDD


class Noise:
  """Stateless random numbers: each draw has its own stream under one seed.

  A caller's own rule is handed one, so `uniform` and `normal` are public.
  """

  def __init__(self, seed: tf.Tensor | int, step: tf.Tensor | int = 0,
               shared_by_batch: bool = False):
    """With `shared_by_batch`, an image's noise does not depend on its batch."""
    self._seed = tf.cast(seed, tf.int64)
    self._step = tf.cast(step, tf.int64)
    self._shared_by_batch = shared_by_batch
    self._draws = 0

  def at(self, step: tf.Tensor) -> "Noise":
    """The same seed's noise for another step."""
    return Noise(self._seed, step, self._shared_by_batch)

  def _next(self, like: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    self._draws += 1
    shape = tf.shape(like)
    if self._shared_by_batch:
      shape = tf.concat([[1], shape[1:]], 0)
    # XLA reads only the low 32 bits of each half of a seed.
    return shape, tf.stack([(self._seed + self._draws * _STREAM_STRIDE) % 2 ** 31, self._step])

  def uniform(self, like: tf.Tensor) -> tf.Tensor:
    return tf.random.stateless_uniform(*self._next(like), _TINY, 1 - _TINY)

  def normal(self, like: tf.Tensor) -> tf.Tensor:
    return tf.random.stateless_normal(*self._next(like))

  def sample(self, distribution: Callable[[tf.Tensor], Any], parameter: tf.Tensor) -> tf.Tensor:
    """A draw from `distribution(parameter)`, a distribution of tensorflow-probability."""
    seed = tf.cast(self._next(parameter)[1], tf.int32)

    def draw(own: tf.Tensor) -> tf.Tensor:
      return distribution(own).sample(seed=seed)

    return tf.vectorized_map(draw, parameter) if self._shared_by_batch else draw(parameter)


# Takes values, a temperature and noise.
Rule = Callable[[tf.Tensor, tf.Tensor, Noise], tf.Tensor]


class CallersRule:
  """A rule from outside the package, with checks. Two are equal if they call the same thing."""

  def __init__(self, rule: Rule):
    try:
      inspect.signature(rule).bind(None, None, None)
    except TypeError as error:
      raise errors.Error(f"a rounding rule must take (values, temperature, noise); this one "
                         f"does not ({error})") from error
    except ValueError:  # Not every callable has a signature.
      pass
    self._rule = rule
    # By identity, as a callable need not be hashable. A bound method is made anew at each look-up.
    parts = (rule.__self__, rule.__func__) if inspect.ismethod(rule) else (rule,)
    self._identity = tuple(map(id, parts))

  def __eq__(self, other: object) -> bool:
    return isinstance(other, CallersRule) and self._identity == other._identity

  def __hash__(self) -> int:
    return hash(self._identity)

  def __call__(self, x: tf.Tensor, temperature: tf.Tensor, noise: Noise) -> tf.Tensor:
    with tf.GradientTape(watch_accessed_variables=False) as tape:
      tape.watch(x)
      relaxed = self._rule(x, temperature, noise)
    if not (tf.is_tensor(relaxed) and relaxed.dtype == x.dtype
            and relaxed.shape.is_compatible_with(x.shape)):
      found = (f"{relaxed.dtype.name} {relaxed.shape}" if tf.is_tensor(relaxed)
               else type(relaxed).__name__)
      raise errors.Error(f"a rounding rule must return a tensor like its values, {x.dtype.name} "
                         f"{x.shape}, and not {found}")
    # The search would run to its end and change nothing.
    if tape.gradient(relaxed, x) is None:
      raise errors.Error("the rounding rule has no gradient; for real rounding, return "
                         "values + tf.stop_gradient(tf.round(values) - values)")
    return tf.ensure_shape(relaxed, x.shape)


@dataclasses.dataclass(frozen=True)
class Quantizer:
  """A rule at one temperature: the `quantize` that a model is handed.

  Hyper-latents go through `hyper`. They may have a temperature of their own, and
  where that is zero they are rounded and get no gradient.
  """

  rule: Rule
  temperature: tf.Tensor
  noise: Noise
  hyper_temperature: tf.Tensor | None = None

  def __call__(self, values: tf.Tensor) -> tf.Tensor:
    return self.rule(values, self.temperature, self.noise)

  def hyper(self, values: tf.Tensor) -> tf.Tensor:
    if self.hyper_temperature is None:
      return self(values)
    is_free = self.hyper_temperature > 0
    relaxed = self.rule(values, tf.where(is_free, self.hyper_temperature, 1.), self.noise)
    return tf.where(is_free, relaxed, tf.stop_gradient(tf.round(values)))

  def normal(self, like: tf.Tensor) -> tf.Tensor:
    return self.noise.normal(like)


def exact(seed: int = 0) -> Quantizer:
  """Real rounding, which gives the true objective."""
  noise = Noise(seed, shared_by_batch=True)
  return Quantizer(straight_through, tf.constant(0.), noise)


def identity(x: tf.Tensor, temperature: tf.Tensor, noise: Noise) -> tf.Tensor:
  return x


def straight_through(x: tf.Tensor, temperature: tf.Tensor,
                     noise: Noise) -> tf.Tensor:
  return tf_runtime.tfc.round_st(x)


def uniform_noise(x: tf.Tensor, temperature: tf.Tensor, noise: Noise) -> tf.Tensor:
  return x + (noise.uniform(x) - .5)


def soft(x: tf.Tensor, temperature: tf.Tensor, noise: Noise, loudness: float = 1.) -> tf.Tensor:
  """Soft rounding around Gaussian noise, after C3 (Kim et al., 2024)."""
  # Most values rest at zero under a narrow prior, where noise costs many bits.
  from_zero = tf.stop_gradient(tf.minimum(2 * tf.abs(x), 1.))
  deviation = loudness * (.07 + .17 * temperature) * (1 + .6 * from_zero)
  soft_round = tf_runtime.tfc.soft_round
  noisy = soft_round(x, 1 / temperature) + deviation * noise.normal(x)
  return soft_round(noisy, 1 / temperature)
