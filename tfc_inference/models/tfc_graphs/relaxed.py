"""A model's own decoder as the search needs it: latents on a grid, their bits, and a synthesis."""

import math
from collections.abc import Iterator

import numpy as np

from tfc_inference import errors
from tfc_inference.models.tfc_graphs import coders, flow, layouts, programs, replay, sizes
from tfc_inference.models.tfc_graphs import decoder as decoder_lib
from tfc_inference.models.tfc_graphs import graph as graph_lib
from tfc_inference.networks import tiles
from tfc_inference.search import interface, rounding
from tfc_inference.tf_runtime import determinism, tf

Ref = graph_lib.Ref
# An image that fills no grid, to find out whether a layout is right.
_TEST_SIZE = 87, 105
# A receptive field may be wider, but hardly has an effect past these, in pixels.
_MOST_MARGIN, _MOST_RATE_RECEPTIVE_FIELD = 2 * tiles.GRID, 5 * tiles.GRID
# A model that looks at the whole image gets tiles as large as memory allows.
_LARGE_TILE = 1024
_FAILURES = (tf.errors.OpError, ValueError, TypeError, LookupError, NotImplementedError,
             StopIteration)


class Relaxed:
  """Analysis, bits and synthesis of one image, checked against the model's own functions.

  Attributes:
    decoder: The model's decoder, cut at its symbols.
    layout: Of the latents.
    held_share: Of all symbols, those that the search leaves as they are.
    margin, rate_receptive_field, least_tile: As in `interface.Model`.
  """

  layout: layouts.Layout

  def __init__(self, program: programs.Program, known: sizes.Sizes):
    """Raises an `UnrefinableError` with the cause."""
    self._program = program
    self._sizes = known
    self._numbers: dict[tuple[int, ...], programs.Tensors] = {}
    try:
      self.decoder = decoder_lib.Decoder(program)
      self._choose_layout()
    except errors.Error:
      raise
    except _FAILURES as error:
      if errors.is_out_of_memory(error):
        raise
      raise coders.UnrefinableError(
          f"its decoder cannot be differentiated ({sizes.cause_of(error)})") from error

  def _choose_layout(self) -> None:
    tensors = self._send_test_image().tensors
    graph = self._program.sender.graph
    flows = flow.Flows(graph, graph.inputs, graph.outputs)
    self._roundings = [node for node in flows.order if node.op in flow.ROUNDINGS
                       and flows[node.inputs[0]].all]
    self._unrounded = graph.function(graph.inputs, [node.inputs[0] for node in self._roundings],
                                     [self._program.sender.specs[0].shape])
    symbols, expected = self.decoder.symbols(tensors), self._program.receive(tensors)
    self._hyper = self._hyper_latents(symbols)
    self.held_share = float(np.average([each in self.decoder.held for each in self.decoder.coders],
                                       weights=[each.shape.num_elements() for each in symbols]))
    parts = self._parts(tensors, symbols, [])
    if grid := layouts.Grid.find(self.decoder, self._sizes):
      try:
        self._check(grid, parts, tensors, expected)
      except _FAILURES:
        grid = None
    if not grid:
      self._check(layouts.Flat(symbols, tensors), parts, tensors, expected)
    again = self.decoder.tensors(symbols, tensors)
    if not (all(map(np.array_equal, again, tensors))
            or np.array_equal(self._program.receive(again), expected)):
      raise coders.UnrefinableError("its decoder does not read the same symbols back")

  def _send_test_image(self) -> sizes.Sent:
    fixed = self._program.sender.specs[0].shape[-3:-1]
    try:
      return self._sizes.send(sizes.probe_image(*fixed if fixed.is_fully_defined() else _TEST_SIZE))
    except errors.Error:
      return self._sizes.send(sizes.probe_image(*[next(self._sizes.probes(), sizes.BASES)[0]] * 2))

  def _hyper_latents(self, symbols: programs.Tensors) -> set[coders.Coder]:
    """The coders of hyper-latents: those with few positions, which choose the tables of others."""
    places = [math.prod(each.shape[:-1]) for each in symbols]
    choosing = {ref for each in self.decoder.coders if each.coordinates
                for ref in self.decoder.flows[each.coordinates].all}
    return {coder for coder, own in zip(self.decoder.coders, places, strict=True)
            if 2 * own < max(places) and coder.symbols in choosing}

  def _check(self, layout: layouts.Layout, parts: programs.Tensors, tensors: programs.Tensors,
             expected: np.ndarray) -> None:
    """Takes on `layout`, and raises unless it gives the decoder's own picture and a gradient."""
    self.layout, self._cut = layout, None
    latents = layout.pack(parts, tensors, expected.shape[:2])
    with tf.GradientTape() as tape:
      tape.watch(latents)
      values, bits = self._forward(latents, rounding.exact())
      pixels = self._pixels(values)[0, :expected.shape[0], :expected.shape[1]]
      total = tf.add_n([tf.reduce_sum(each) for each in (pixels, *bits)])
    tape.gradient(total, latents)
    # A model of mixed precision is a little off its float32 self.
    if (pixels.shape != expected.shape
        or not np.abs(np.clip(pixels, 0, 255) - expected).mean() < 1 + .05 * expected.std()):
      raise coders.UnrefinableError("its picture does not follow from its symbols alone")
    self.margin, self.rate_receptive_field, self.least_tile = 0, 0, 2 ** 30
    if isinstance(layout, layouts.Grid):
      self._cut = next(self._cuts(layout, values, latents[0]), None)
      self._measure(values, latents[0].shape[2] * layout.strides[0])

  def _cuts(self, grid: layouts.Grid, values: replay.Values,
            y: tf.Tensor) -> Iterator[Ref]:
    """The tensors at which the synthesis can start, so that it needs no entropy model."""
    decoder = self.decoder
    for ref in decoder.flows.bottlenecks(decoder.pixels):
      value = values.get(ref)
      if (value is not None and decoder.graph.dtype(ref).is_floating and value.shape.rank == 4
          and value.shape[:3] == y.shape[:3] and decoder.needs_only(decoder.pixels, {ref})):
        # The size that this is given need not be a multiple of anything.
        odd = value[:, :(value.shape[1] - 1) | 1, :(value.shape[2] - 1) | 1]
        own = decoder.values(grid.tensors_under(odd)) | {ref: odd}
        try:
          pixels = self._pixels(own)
        except tf.errors.InvalidArgumentError:
          return
        if list(pixels.shape[1:3]) == [grid.strides[0] * side for side in odd.shape[1:3]]:
          self._channels = value.shape[3]
          # Where the last crop takes nothing away, the search is spared its slow gradient.
          steps = (decoder.graph.nodes[name].inputs[0]
                   for name in reversed(flow.last_rounding(decoder.graph, decoder.pixels)))
          self._end = next((each for each in steps if np.array_equal(own[each], pixels)),
                           decoder.pixels)
          yield ref

  def _measure(self, values: replay.Values, width: int) -> None:
    decoder, stride = self.decoder, self.layout.strides[0]
    symbols = {each.symbols for each in decoder.coders}
    roots = [each.coordinates for each in decoder.coders if each.coordinates]
    by_pixels = decoder.receptive_field([decoder.pixels], {self._cut} if self._cut else symbols,
                                        values, width)
    by_rate = decoder.receptive_field([*roots, self._cut or decoder.pixels], symbols, values, width)
    self.margin = tiles.round_up(int(np.clip(by_pixels, interface.Model.margin, _MOST_MARGIN)),
                                 stride)
    self.rate_receptive_field = int(min(by_rate, _MOST_RATE_RECEPTIVE_FIELD))
    self.least_tile = _LARGE_TILE if decoder.is_global(values) else 0

  def summary(self) -> str:
    """What can be refined."""
    count, held = len(self.decoder.coders), self.decoder.held
    text = (f"refines {count - len(held)} of {count} latents, and holds the rest for want of a "
            f"gradient at {' and '.join(sorted(set(held.values())))}" if held
            else f"refines all {count} latents" if count > 1 else "refines its one latent")
    return text + ("" if isinstance(self.layout, layouts.Grid) else ", without tiles")

  def analyze(self, image: np.ndarray) -> interface.Latents:
    tensors, multiple = self._sizes.send(image)
    self._numbers[image.shape[:2]] = [
        tf.zeros_like(each) if each.dtype == tf.string else each for each in tensors]
    shown = self._program.shown(sizes.padded(image, multiple))
    with determinism.process_settings():
      found = self._unrounded(shown) if self._roundings else []
    unrounded = [np.ravel(each).astype(np.float32) + flow.ROUNDINGS[node.op]
                 for each, node in zip(found, self._roundings, strict=True)]
    parts = self._parts(tensors, self.decoder.symbols(tensors), unrounded)
    return self.layout.pack(parts, tensors, image.shape[:2])

  def _parts(self, tensors: programs.Tensors, decoded: programs.Tensors,
             unrounded: list[np.ndarray]) -> list[tf.Tensor]:
    """The file's symbols, with the fractions that the encoder rounded away where they are found."""
    values, parts = self.decoder.values(tensors), []
    for coder, symbols in zip(self.decoder.coders, decoded, strict=True):
      whole = np.ravel(symbols).astype(np.float32)
      fractions = (each - whole for each in unrounded if each.size == whole.size)
      # Among equals, as in slices that are all zero, the order is the best guess.
      fraction = next((each for each in fractions if np.mean(np.abs(each) <= .5) > .99), 0.)
      if np.ndim(fraction):
        unrounded = [each for each in unrounded
                     if each.size != whole.size or np.any(each - whole != fraction)]
      part = tf.reshape(whole + np.clip(fraction, -.499, .499, dtype=np.float32), symbols.shape)
      parts.append(part + self.decoder.mean(coder, values))
      is_held = coder in self.decoder.held
      values[coder.symbols] = symbols if is_held else tf.cast(symbols, tf.float32)
    return parts

  def _forward(self, latents: interface.Latents, quantize: rounding.Quantizer
               ) -> tuple[replay.Values, list[tf.Tensor]]:
    parts, tensors = self.layout.unpack(latents)
    values = self.decoder.values(tensors)
    symbols = self.decoder.walk(
        parts, lambda coder, x: (quantize.hyper if coder in self._hyper else quantize)(x), values)
    return values, [self.decoder.bits(coder, own, values)
                    for coder, own in zip(self.decoder.coders, symbols, strict=True)]

  def _pixels(self, values: replay.Values, dtype: tf.DType = tf.float32,
              end: Ref | None = None) -> tf.Tensor:
    pixels = self.decoder.replay.compute(end or self.decoder.pixels, values, dtype)
    return tf.reshape(pixels, [1, tf.shape(pixels)[-3], tf.shape(pixels)[-2], 3])

  def bottleneck(self, latents: interface.Latents,
                 quantize: rounding.Quantizer) -> tuple[tf.Tensor, interface.Latents]:
    """The synthesis's input and each latent's bits. With no such input, pixels in blocks."""
    values, bits = self._forward(latents, quantize)
    if self._cut:
      y_hat = tf.ensure_shape(self.decoder.replay.compute(self._cut, values),
                              [None, None, None, self._channels])
    else:
      stride, pixels = self.layout.strides[0], self._pixels(values)
      size = stride * tf.shape(latents[0])[1:3]
      y_hat = tf.image.pad_to_bounding_box(pixels[:, :size[0], :size[1]], 0, 0, size[0], size[1])
      y_hat = tf.ensure_shape(y_hat, [1, None, None, 3])
      y_hat = tf.nn.space_to_depth(y_hat, stride) if stride > 1 else y_hat
    return y_hat, self.layout.like(bits, latents)

  def synthesize(self, y_hat: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
    if self._cut and isinstance(self.layout, layouts.Grid):
      values = self.decoder.values(self.layout.tensors_under(y_hat))
      return self._pixels(values | {self._cut: y_hat}, dtype, self._end)
    stride = self.layout.strides[0]
    return tf.nn.depth_to_space(y_hat, stride) if stride > 1 else y_hat

  def tensors(self, latents: interface.Latents, size: tuple[int, int]) -> programs.Tensors:
    """What the model's own encoder would return for these latents."""
    parts, like = self.layout.unpack(latents)
    if isinstance(self.layout, layouts.Grid):
      like = self._numbers.get(tuple(size)) or self._sizes.send(np.zeros([*size, 3], np.uint8))[0]
    symbols = self.decoder.walk(parts, lambda _, x: tf.round(x), self.decoder.values(like))
    return self.decoder.tensors([tf.cast(each, tf.int32) for each in symbols], like)
