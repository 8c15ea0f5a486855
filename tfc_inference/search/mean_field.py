"""Updates that move each latent towards its mean over three integers, weighted by their costs.

An integer's own bits are exact, and its effect on the picture is a parabola. As the temperature
falls, the means settle on integers. This takes far fewer steps than gradient descent.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

from tfc_inference.networks import arithmetic
from tfc_inference.search import interface, objectives, rounding, updates
from tfc_inference.tf_runtime import tf

_CHANGES = (-1., 0., 1.)
# A run of fewer steps has less momentum, because it cannot wait for that to turn.
_SHORT_RUN = 30
State = Sequence[Sequence[tf.Tensor]]
# A window, and the distortion's curvature in it.
Prepared = tuple[objectives.Inputs, tf.Tensor]


@dataclasses.dataclass(frozen=True, kw_only=True)
class MeanField(updates.Update):
  """What the two updates share. `methods.py` sets these, and says what they trade.

  Attributes:
    temperatures: In bits, at the start and at the end.
    curvatures: Factors for the parabola's. A high one pulls towards the nearest integer.
    stiffening: The power of the progress with which the second factor takes over.
    momentum: The share of a move that the next one repeats. It fades out at the end.
    step_sizes: The least, the first and the largest share of the way that a latent goes in a step.
    jitter: The width of the noise in an integer's cost, in temperatures. It breaks ties.
  """

  temperatures: tuple[float, float]
  curvatures: tuple[float, float]
  stiffening: float
  momentum: float
  step_sizes: tuple[float, float, float]
  jitter: float = .5

  def temperature_at(self, clock: updates.Clock) -> tf.Tensor:
    return _between(*self.temperatures, clock.progress)

  def _shares(self, costs: Sequence[tf.Tensor], offset: tf.Tensor, slope: tf.Tensor,
              curvature: tf.Tensor, clock: updates.Clock,
              noise: rounding.Noise) -> list[tf.Tensor]:
    """The weights of the three integers, for a latent that is `offset` above the middle one."""
    temperature = _between(*self.temperatures, clock.progress)
    curvature *= _between(*self.curvatures, clock.progress ** self.stiffening)
    slope += (noise.uniform(offset) - .5) * (self.jitter * temperature) - curvature * offset
    below, nearest, above = costs
    down, up = below - nearest + curvature / 2 - slope, above - nearest + curvature / 2 + slope
    least = tf.minimum(tf.minimum(down, up), 0.)
    weights = [tf.exp(tf.maximum((least - cost) / temperature, -30.)) for cost in (down, 0., up)]
    total = tf.add_n(weights)
    return [weight / total for weight in weights]

  def _move(self, pull: tf.Tensor, state: Sequence[tf.Tensor],
            clock: updates.Clock) -> tuple[tf.Tensor, Sequence[tf.Tensor]]:
    """A step along `pull`, and the next state. A latent that swings to and fro slows down."""
    slowing, last_move = state
    slowest, first, fastest = self.step_sizes
    step_size = (first - slowing) * tf.where(pull * last_move < -.003, .5, 1.2)
    step_size = tf.clip_by_value(step_size, slowest, fastest)
    momentum = (self.momentum * tf.sqrt(tf.minimum(clock.steps / _SHORT_RUN, 1.))
                * (1 - clock.progress ** 4))
    move = step_size * pull + momentum * last_move
    return move, (first - step_size, move)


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

  def prepare(self, objective: objectives.ImageCost, latents: objectives.Latents,
              inputs: objectives.Inputs, noise: rounding.Noise) -> Prepared:
    (y,), model = latents, objective.model
    assert isinstance(model, interface.FixedGrid)
    # The probe gives less than the step size implies. The geometric mean of the two does best.
    squares = model.step_sizes(inputs.rate_index)[..., :y.shape[-1]] * tf.sqrt(
        probed_squares(objective, y, inputs._replace(conditioning=(), is_draft=True), noise))
    return inputs, distortion_curvatures(objective, y, inputs, squares)

  def __call__(self, objective: objectives.ImageCost, latents: objectives.Latents, state: State,
               inputs: Prepared, clock: updates.Clock, noise: rounding.Noise) -> updates.Step:
    (y,), (window, curvature), model = latents, inputs, objective.model
    assert isinstance(model, interface.FixedGrid)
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
    by_value, by_magnitude = (tf.clip_by_value(each, -self.context_limit, self.context_limit)
                              for each in by_context)
    costs = [own + by_magnitude * arithmetic.Floats.magnitude(nearest + change)
             for own, change in zip(bits, _CHANGES, strict=True)]
    down, _, up = self._shares(costs, offset, slope + by_value, curvature, clock, noise)
    move, remembered = self._move(up - down - offset, state[0], clock)
    return updates.Step([move], [remembered], distortion + rate, is_finite)


@dataclasses.dataclass(frozen=True, kw_only=True)
class UnderHyperprior(MeanField):
  """For a `interface.Hyperprior`. The hyper-latents descend on the cost of y's three integers.

  Attributes:
    hyper: Their update.
    hyper_steps: How many it takes for one of y. They are cheap, as they need no synthesis.
    shift_weight: How much it counts that y's grid, and so the picture, moves with them.
  """

  hyper: updates.Adam
  hyper_steps: int = 2
  shift_weight: float = .4

  @property
  def pause(self) -> float:
    """The neighbours' hyper-latents are final here, and y must settle under them."""
    return self.hyper.hyper_span

  def prepare(self, objective: objectives.ImageCost, latents: objectives.Latents,
              inputs: objectives.Inputs, noise: rounding.Noise) -> Prepared:
    squares = probed_squares(objective, latents[0], inputs, noise)
    return inputs, distortion_curvatures(objective, latents[0], inputs, squares)

  def __call__(self, objective: objectives.ImageCost, latents: objectives.Latents, state: State,
               inputs: Prepared, clock: updates.Clock, noise: rounding.Noise) -> updates.Step:
    (y, start), (window, curvature), model = latents, inputs, objective.model
    assert isinstance(model, interface.Hyperprior)
    distortion, slope = distortion_and_slope(objective, y, window)
    (slope, curvature), is_finite = updates.finite([slope, curvature])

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
          by_shift = self.shift_weight * (slope + curvature * pull)
        rate = window.total([_weighted(shares, bits), hyper_bits])
        cost = rate + window.total([by_shift * origin])
      step = self.hyper.descend(rate, tape.gradient(cost, [z]), hyper_state, own_clock)
      carried = z + step.moves[0] * window.free[1], step.state, pull, rate
      return index + 1, *tf.nest.map_structure(
          lambda new, old: tf.ensure_shape(new, old.shape), carried,
          (z, hyper_state, y, distortion))

    _, z, hyper_state, pull, rate = tf.while_loop(
        lambda index, *_: index < self.hyper_steps, hyper_step,
        (0., start, [tuple(state[1])], y, distortion), parallel_iterations=1)
    move, remembered = self._move(pull, state[0], clock)
    return updates.Step([move, z - start], [remembered, *hyper_state], distortion + rate, is_finite)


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
                   noise: rounding.Noise) -> tf.Tensor:
  """Estimates those squared lengths by sending random signs back through the synthesis.

  One draw says little about one element, so the result is a channel's mean times a position's.
  """
  with tf.GradientTape(watch_accessed_variables=False) as tape:
    tape.watch(y)
    pixels = objective.pixels(objective.model.synthesis_input(y, inputs.rate_index), inputs)
  signs = tf.broadcast_to(tf.sign(noise.uniform(pixels) - .5), tf.shape(pixels))
  squares = tf.square(tape.gradient(pixels, y, signs))
  by_channel = tf.reduce_mean(squares, [1, 2], keepdims=True)
  return by_channel * tf.reduce_mean(tf.math.divide_no_nan(squares, by_channel), 3, keepdims=True)
