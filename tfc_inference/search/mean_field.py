"""Updates that move each latent towards its mean over three integers, weighted by their costs.

An integer's own bits are exact, and its effect on the picture is a parabola. As the temperature
falls, the means settle on integers. This takes far fewer steps than gradient descent.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

from tfc_inference.networks import arithmetic
from tfc_inference.search import interface, objectives, rounding, tunings, updates
from tfc_inference.tf_runtime import tf

_CHANGES = (-1., 0., 1.)
_FINAL_TEMPERATURE = .05
# The width of the noise in an integer's cost, in temperatures. It breaks ties.
_JITTER = .5
# A position keeps this share of its excess curvature from step to step. A move that should change
# the cost by fewer bits than the second figure tells nothing of it.
_MEMORY, _LEAST_BITS = .85, .1
# On a fixed grid, the probe takes most of a step's time, and runs once in a search that can repay
# that. It usually finds this share of the step size.
_STEPS_FOR_A_PROBE, _USUAL_PROBE = 7, .85
State = Sequence[Sequence[tf.Tensor]]
# A window, and the distortion's curvature in it.
Prepared = tuple[objectives.Inputs, tf.Tensor]


class MeanField(updates.Update):
  """What the two updates share. Their numbers are a `Tuning`, which comes with the clock."""

  def first_state(self, latents: objectives.Latents) -> State:
    own, *others = super().first_state(latents)
    return [(*own, *(tf.zeros_like(latents[0][..., :1]),) * 2), *others]

  def temperature_at(self, clock: updates.Clock) -> tf.Tensor:
    tuning = _tuning(clock)
    return _unless_final(
        clock, _between(tuning.first_temperature, tuning.last_temperature, clock.progress),
        _FINAL_TEMPERATURE)

  def _corrected(self, curvature: tf.Tensor, slope: tf.Tensor, state: Sequence[tf.Tensor],
                 clock: updates.Clock) -> tuple[tf.Tensor, tf.Tensor]:
    """Raises the curvature wherever the last move changed the slope by more than it says.

    Where a few pixels count far more than the rest, all the latents over them answer the same
    gradient, and would overshoot together.

    Returns:
      The curvature, and by what factor it was found too low.
    """
    _, last_move, last_descent, last_excess = state
    measured, expected = (tf.nn.avg_pool2d(each, 3, 1, "SAME") for each in (
        _dot(slope, last_move) - last_descent, _dot(curvature * last_move, last_move)))
    excess = tf.maximum(measured / (expected + _LEAST_BITS), _MEMORY * last_excess)
    return curvature * tf.maximum(excess / _tuning(clock).trust, 1.), excess

  def _shares(self, costs: Sequence[tf.Tensor], offset: tf.Tensor, slope: tf.Tensor,
              curvature: tf.Tensor, clock: updates.Clock,
              noise: rounding.Noise) -> list[tf.Tensor]:
    """The weights of the three integers, for a latent that is `offset` above the middle one."""
    tuning, temperature = _tuning(clock), self.temperature_at(clock)
    curvature *= _unless_final(clock, _between(tuning.first_curvature, tuning.last_curvature,
                                               clock.progress ** tuning.stiffening),
                               tuning.final_curvature)
    slope += (noise.uniform(offset) - .5) * (_JITTER * temperature) - curvature * offset
    below, nearest, above = costs
    shared = curvature * .5 - nearest
    down, up = below + shared - slope, above + shared + slope
    least = tf.minimum(tf.minimum(down, up), 0.)
    weights = [tf.exp(tf.maximum(gap * (1 / temperature), -30.))
               for gap in (least - down, least, least - up)]
    scale = 1 / tf.add_n(weights)
    return [weight * scale for weight in weights]

  def _move(self, pull: tf.Tensor, slope: tf.Tensor, excess: tf.Tensor, free: tf.Tensor,
            state: Sequence[tf.Tensor],
            clock: updates.Clock) -> tuple[tf.Tensor, Sequence[tf.Tensor]]:
    """A step along `pull`, and the next state. A latent that swings to and fro slows down."""
    tuning, (slowing, last_move, _, _) = _tuning(clock), state
    turns = tf.cast(pull * last_move < -.003, tf.float32)
    step_size = (tuning.first_step - slowing) * _between(tuning.growth, .5, turns)
    step_size = tf.maximum(
        tf.minimum(step_size, _unless_final(clock, tuning.largest_step, tuning.final_step)),
        _unless_final(clock, tuning.least_step, tuning.final_step))
    momentum = _unless_final(clock, tuning.momentum * (1 - clock.progress ** 4), 0.)
    move = step_size * pull + momentum * last_move
    made = move * free
    return move, (tuning.first_step - step_size, made, _dot(slope, made), excess)


@dataclasses.dataclass(frozen=True, kw_only=True)
class OnFixedGrid(MeanField):
  """For a `interface.FixedGrid`, where an integer also changes the bits of its neighbours.

  Attributes:
    context_limit: In bits. Many latents that all answer one large gradient overshoot together.
    draft_span: Up to which progress a draft of the pixels will do. Latents that are still far
      from integers gain nothing from finer ones.
  """

  context_limit: float = 8.
  draft_span: float = .45

  def first_state(self, latents: objectives.Latents) -> State:
    (y,), (own,) = latents, super().first_state(latents)
    return [(*own, tf.ones_like(y[:, :1, :1]), tf.ones_like(y[..., :1]))]

  def prepare(self, objective: objectives.ImageCost, latents: objectives.Latents,
              inputs: objectives.Inputs, noise: rounding.Noise) -> Prepared:
    (y,), model = latents, objective.model
    assert isinstance(model, interface.FixedGrid)
    squares = tf.square(model.step_sizes(inputs.rate_index)[..., :y.shape[-1]])
    return inputs, distortion_curvatures(objective, y, inputs, squares)

  def __call__(self, objective: objectives.ImageCost, latents: objectives.Latents, state: State,
               inputs: Prepared, clock: updates.Clock, noise: rounding.Noise) -> updates.Step:
    (y,), (window, curvature), model = latents, inputs, objective.model
    assert isinstance(model, interface.FixedGrid)

    def probed() -> list[tf.Tensor]:
      """The probe gives less than the step size implies. Their geometric mean does best."""
      by_channel, by_position = probed_squares(
          objective, y, window._replace(conditioning=(), is_draft=True), noise)
      step_sizes = model.step_sizes(window.rate_index)[..., :y.shape[-1]]
      return updates.finite([tf.sqrt(by_channel) / (_USUAL_PROBE * step_sizes),
                             tf.sqrt(by_position)])[0]

    own, factors = state[0][:-2], state[0][-2:]
    factors = tf.cond(tf.equal(clock.count, 0) & (clock.steps >= _STEPS_FOR_A_PROBE), probed,
                      lambda: list(factors))
    distortion, slope = distortion_and_slope(
        objective, y, window._replace(is_draft=clock.progress < self.draft_span))
    nearest, magnitudes = tf.round(y), arithmetic.Floats.magnitude(y)
    offset = y - nearest
    # A fraction stands for the two integers around it, and pays its share of each one's bits.
    shares = tf.nn.relu(-offset), 1 - tf.abs(offset), tf.nn.relu(offset)
    with tf.GradientTape(watch_accessed_variables=False) as tape:
      tape.watch([y, magnitudes])
      # Float16 is too narrow for these gradients.
      rate_of = model.rate_function(y, window.rate_index, window.each_mask[0],
                                    tf.float32 if objective.dtype == tf.float16
                                    else objective.dtype,
                                    magnitudes)
      bits = [rate_of(nearest + change) for change in _CHANGES]
      rate = window.total([_weighted(shares, bits)])
    (slope, curvature, *by_context), is_finite = updates.finite(
        [slope, curvature, *tape.gradient(rate, [y, magnitudes])])
    tuning, limit = _tuning(clock), self.context_limit
    by_value, by_magnitude = (tuning.context_weight * tf.clip_by_value(each, -limit, limit)
                              for each in by_context)
    costs = [rate + by_magnitude * arithmetic.Floats.magnitude(nearest + change)
             for rate, change in zip(bits, _CHANGES, strict=True)]
    curvature, excess = self._corrected(curvature * (factors[0] * factors[1]), slope, own, clock)
    down, _, up = self._shares(costs, offset, tuning.slope_weight * slope + by_value, curvature,
                               clock, noise)
    move, remembered = self._move(up - down - offset, slope, excess, window.free[0], own, clock)
    return updates.Step([move], [(*remembered, *factors)], distortion + rate, is_finite)


@dataclasses.dataclass(frozen=True, kw_only=True)
class UnderHyperprior(MeanField):
  """For a `interface.Hyperprior`. The hyper-latents descend on the cost of y's three integers.

  Attributes:
    hyper: Their update, whose moves `Tuning.hyper_rate` scales.
    hyper_steps: How many it takes for one of y. They are cheap, as they need no synthesis.
  """

  hyper: updates.Adam
  hyper_steps: int = 2

  @property
  def pause(self) -> float:
    """The neighbours' hyper-latents are final here, and y must settle under them."""
    return self.hyper.hyper_span

  def prepare(self, objective: objectives.ImageCost, latents: objectives.Latents,
              inputs: objectives.Inputs, noise: rounding.Noise) -> Prepared:
    squares = tf.multiply(*probed_squares(objective, latents[0], inputs, noise))
    return inputs, distortion_curvatures(objective, latents[0], inputs, squares)

  def __call__(self, objective: objectives.ImageCost, latents: objectives.Latents, state: State,
               inputs: Prepared, clock: updates.Clock, noise: rounding.Noise) -> updates.Step:
    (y, start), (window, curvature), model = latents, inputs, objective.model
    assert isinstance(model, interface.Hyperprior)
    distortion, slope = distortion_and_slope(objective, y, window)
    tuning = _tuning(clock)
    (gradient, curvature), is_finite = updates.finite([slope, curvature])
    curvature, excess = self._corrected(curvature, gradient, state[0], clock)
    slope = tuning.slope_weight * gradient

    def hyper_step(index: tf.Tensor, z: tf.Tensor, hyper_state: State, *_: tf.Tensor) -> Any:
      own_clock = clock._replace(count=clock.count * self.hyper_steps + index)
      own_noise = noise.at(own_clock.count)
      with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(z)
        origin, rate_of, hyper_bits = model.predict(
            [y, z], self.hyper.quantizer(clock, own_noise), window.rate_index, window.each_mask)
        nearest = tf.stop_gradient(tf.round(y - origin))
        offset = y - origin - nearest
        bits = [rate_of(nearest + change) for change in _CHANGES]
        with tape.stop_recording():
          shares = self._shares(bits, offset, slope, curvature, clock, own_noise)
          pull = shares[2] - shares[0] - offset
          by_shift = tuning.context_weight * (slope + curvature * pull)
        rate = window.total([_weighted(shares, bits), hyper_bits])
        cost = rate + window.total([by_shift * origin])
      step = self.hyper.descend(rate, tape.gradient(cost, [z]), hyper_state, own_clock)
      carried = z + tuning.hyper_rate * step.moves[0] * window.free[1], step.state, pull, rate
      return index + 1, *tf.nest.map_structure(
          lambda new, old: tf.ensure_shape(new, old.shape), carried,
          (z, hyper_state, y, distortion))

    _, z, hyper_state, pull, rate = tf.while_loop(
        lambda index, *_: index < self.hyper_steps, hyper_step,
        (0., start, [tuple(state[1])], y, distortion), parallel_iterations=1)
    move, remembered = self._move(pull, gradient, excess, window.free[0], state[0], clock)
    return updates.Step([move, z - start], [remembered, *hyper_state], distortion + rate, is_finite)


def _tuning(clock: updates.Clock) -> tunings.Tuning:
  return tunings.Tuning(*tf.unstack(clock.tuning))


def _unless_final(clock: updates.Clock, usual: tf.Tensor, final: tf.Tensor) -> tf.Tensor:
  return tf.where(clock.count < clock.steps - 1, usual, final)


def _dot(first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
  return tf.reduce_sum(first * second, -1, keepdims=True)


def _between(start: float, end: float, progress: tf.Tensor) -> tf.Tensor:
  return start + (end - start) * progress


def _weighted(shares: Sequence[tf.Tensor], costs: Sequence[tf.Tensor]) -> tf.Tensor:
  return tf.add_n([tf.stop_gradient(share) * cost
                   for share, cost in zip(shares, costs, strict=True)])


def distortion_and_slope(objective: objectives.ImageCost, y: tf.Tensor,
                         inputs: objectives.Inputs) -> tuple[tf.Tensor, tf.Tensor]:
  """The distortion of each image, and its gradient."""
  with tf.GradientTape(watch_accessed_variables=False) as tape:
    tape.watch(y)
    cost = objective.distortion(objective.model.synthesis_input(y, inputs.rate_index), inputs)
  return cost, objective.backward(tape, cost, [y], inputs)[0]


def distortion_curvatures(objective: objectives.ImageCost, y: tf.Tensor, inputs: objectives.Inputs,
                          squared_lengths: tf.Tensor) -> tf.Tensor:
  """About the second derivative, from how far the pixels move when an element moves by one."""
  channels = y.shape[-1]
  with tf.init_scope():
    energies = objective.measure.energies(objective.model, objective.model.all_channels or channels)
  bands = objective.measure.sensitivities(objective.prepare(inputs).reference, inputs.mix)
  if not inputs.masks:
    before = inputs.box[:2]
    after = tf.shape(y)[1:3] - tf.shape(bands)[1:3] - before
    bands = tf.pad(bands, tf.pad(tf.stack([before, after], 1), [[1, 1], [0, 0]]))
  return tf.tensordot(bands, energies[:, :channels], 1) * (2 * squared_lengths)


def probed_squares(objective: objectives.ImageCost, y: tf.Tensor, inputs: objectives.Inputs,
                   noise: rounding.Noise) -> tuple[tf.Tensor, tf.Tensor]:
  """Estimates those squared lengths by sending random signs back through the synthesis.

  One draw says little about one element, so it returns each channel's mean and each position's
  factor on that.
  """
  with tf.GradientTape(watch_accessed_variables=False) as tape:
    tape.watch(y)
    pixels = objective.pixels(objective.model.synthesis_input(y, inputs.rate_index), inputs)
  signs = tf.broadcast_to(tf.sign(noise.uniform(pixels) - .5), tf.shape(pixels))
  squares = tf.square(tape.gradient(pixels, y, signs))
  by_channel = tf.reduce_mean(squares, [1, 2], keepdims=True)
  return by_channel, tf.reduce_mean(tf.math.divide_no_nan(squares, by_channel), 3, keepdims=True)
