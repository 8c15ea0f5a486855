"""Computes parts of a graph anew, one operation at a time, so that a gradient tape sees them."""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from tfc_inference.models.tfc_graphs import flow
from tfc_inference.models.tfc_graphs import graph as graph_lib
from tfc_inference.tf_runtime import tf, tfc

Ref = graph_lib.Ref
Values = dict[Ref, tf.Tensor]
CONVOLUTIONS = ("Conv2D", "Conv2DBackpropInput")
# Between two convolutions, these stay in the convolutions' precision.
_TOLERANT = ("Abs", "Add", "AddV2", "BiasAdd", "LeakyRelu", "Mul", "Pad", "RealDiv", "Relu",
             "Rsqrt", "Sqrt", "Square", "StridedSlice", "Sub")
# These treat all places alike, so they work on mirrored inputs too.
_POINTWISE = {*_TOLERANT, "Cast", "Shape"} - {"Pad", "StridedSlice"}
_HALVES = (tf.float16, tf.bfloat16)
# A transposed convolution to so few channels leaves the vector units idle.
_FEW_CHANNELS = 4


class Replay:
  """Runs nodes differentiably: in float32, and without the roundings named in `shifts`."""

  def __init__(self, graph: graph_lib.Graph, shifts: Mapping[str, float],
               unclipped: Collection[str], flows: flow.Flows):
    """`shifts` is of `flow.last_rounding`. Those also in `unclipped` do not clip either."""
    self._graph = graph
    self._varying = graph.varying()
    self._casts: dict[tuple[Ref, tf.DType], tf.Tensor] = {}
    self._shifts = shifts
    self._unclipped = unclipped
    self._flows = flows
    self._functions: dict[object, Callable[..., list[tf.Tensor]]] = {}
    self._not_replayed = {ref for node in flows.order for ref in (*node.inputs, *node.outputs)
                          if ref.node not in self._varying
                          or graph[ref].op.startswith(graph_lib.OLD_CONTROL)}

  def compute(self, ref: Ref, values: Values, dtype: tf.DType = tf.float32) -> tf.Tensor:
    """Adds to `values` all that `ref` needs. Convolutions run in `dtype`."""
    known = {*self._not_replayed, *values}
    nodes = self._graph.upstream([ref], known)
    feeding = set(self._graph.upstream(
        [Ref(node.name) for node in nodes if node.op in CONVOLUTIONS and dtype != tf.float32],
        known))
    mirrored: set[Ref] = set()
    for node in nodes:
      for each in node.inputs:
        self._leave_loop(each, values)
      is_narrow = node in feeding and (node.op in CONVOLUTIONS or (node.op in _TOLERANT and any(
          values[each].dtype == dtype for each in node.inputs if each in values)))
      inputs = [self._input(each, values, dtype if is_narrow else tf.float32)
                for each in node.inputs]
      values.update(zip(node.outputs, self._run_any_way_up(node, inputs, mirrored), strict=True))
    # Later calls expect every value upright. A traced graph drops those that nothing reads.
    values.update({each: tf.reverse(values[each], [1, 2]) for each in sorted(mirrored)})
    self._leave_loop(ref, values)
    return self._input(ref, values, tf.float32)

  def _leave_loop(self, ref: Ref, values: Values) -> None:
    """A loop of TensorFlow 1 runs whole, from the values that are at hand."""
    if ref not in values and ref.node in self._varying:
      read = {each for node in self._graph.upstream([ref], values) for each in node.inputs}
      feeds = sorted(read & values.keys())
      values[ref], = self._cut_out(feeds, [ref], [tf.stop_gradient(values[each]) for each in feeds])

  def _input(self, ref: Ref, values: Values, dtype: tf.DType) -> tf.Tensor:
    if ref.node in self._varying:
      return _in_precision(values[ref], dtype)
    if (ref, dtype) not in self._casts:
      with tf.init_scope():
        self._casts[ref, dtype] = _in_precision(self._graph.constant(ref), dtype)
    return self._casts[ref, dtype]

  def _run_any_way_up(self, node: graph_lib.Node, inputs: list[tf.Tensor],
                      mirrored: set[Ref]) -> Sequence[tf.Tensor]:
    """A chain of TFC's upsampling layers runs mirrored. This keeps `mirrored` up to date."""
    flipped = [ref in mirrored for ref in node.inputs]
    if is_slow_convolution(node) and has_mirror_image(node, inputs[1]):
      x = inputs[2] if flipped[2] else tf.reverse(inputs[2], [1, 2])
      x, is_mirrored = convolve_mirrored(node, inputs[0], inputs[1], x)
      mirrored.update(node.outputs if is_mirrored else ())
      return [x]
    if node.op == "Conv2D":
      fits = (not flipped[1] and inputs[1].shape[:2] == [1, 1] and not is_slow_convolution(node)
              and set(node.attr["strides"].list.i) == {1})
    else:
      fits = node.op in _POINTWISE and all(
          own or x.shape.rank in (0, 1) for own, x in zip(flipped, inputs, strict=True))
    if not fits:
      inputs = [tf.reverse(x, [1, 2]) if own else x for own, x in zip(flipped, inputs, strict=True)]
    elif any(flipped) and node.op != "Shape":
      mirrored.update(node.outputs)
    return self._run(node, inputs)

  def _run(self, node: graph_lib.Node, inputs: list[tf.Tensor]) -> Sequence[tf.Tensor]:
    if node.name in self._shifts and node.op not in flow.MOVES:
      return [self._relaxed(node, *inputs)]
    if node.op == "Cast" and node.dtypes[0] in _HALVES:
      return [tf.cast(inputs[0], tf.float32)]
    if node.op == "StopGradient" and self._flows[Ref(node.name)].smooth:
      return inputs  # It was meant for training.
    if node.op == "ClipByValue":
      return [tf.clip_by_value(*inputs)]
    if is_slow_convolution(node):
      return [convolve(node, inputs)]
    if graph_lib.is_plain(node):
      return graph_lib.run_node(node, inputs)
    return self._cut_out(node.inputs, node.outputs, inputs)

  def _relaxed(self, node: graph_lib.Node, x: tf.Tensor, *bounds: tf.Tensor) -> tf.Tensor:
    x = tf.cast(x, tf.float32)
    if node.op not in flow.CLAMPS:
      return x + self._shifts[node.name] if self._shifts[node.name] else x
    if node.name in self._unclipped:
      return x
    if node.op != "Minimum":
      x = tfc.lower_bound(x, tf.cast(bounds[0], tf.float32))
    return x if node.op == "Maximum" else tfc.upper_bound(x, tf.cast(bounds[-1], tf.float32))

  def _cut_out(self, feeds: Sequence[Ref], fetches: Sequence[Ref],
               inputs: Sequence[tf.Tensor]) -> list[tf.Tensor]:
    """Runs a part as the graph has it. Weights stay inside."""
    given = {ref: value for ref, value in zip(feeds, inputs, strict=True)
             if ref.node in self._varying}
    key = tuple(given), tuple(fetches)
    if key not in self._functions:
      self._functions[key] = self._graph.function(list(given), fetches)
    return self._functions[key](*(tf.cast(value, self._graph.dtype(ref))
                                  for ref, value in given.items()))


def _in_precision(value: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
  return tf.cast(value, dtype) if value.dtype in (*_HALVES, tf.float32) else value


def is_slow_convolution(node: graph_lib.Node) -> bool:
  """Whether a node is a convolution with explicit padding, which has no fast CPU kernel."""
  return (node.op in ("Conv2D", "Conv2DBackpropInput") and node.attr["padding"].s == b"EXPLICIT"
          and node.attr["data_format"].s == b"NHWC" and set(node.attr["dilations"].list.i) == {1})


def convolve(node: graph_lib.Node, inputs: Sequence[tf.Tensor]) -> tf.Tensor:
  """What a slow convolution computes, by faster kernels."""
  strides = list(node.attr["strides"].list.i)
  padding = np.reshape(node.attr["explicit_paddings"].list.i, [4, 2])
  if node.op == "Conv2D":
    x, kernel = inputs
    if set(strides) == {1} and np.all(kernel.shape.as_list()[:2] == 2 * padding[1:3].T + 1):
      return tf.nn.conv2d(x, kernel, 1, "SAME")
    return tf.nn.conv2d(tf.pad(x, padding), kernel, strides, "VALID")
  shape, kernel, x = inputs
  rows, columns, channels, _ = kernel.shape
  size = tf.concat([shape[:3], [channels]], 0)
  if (channels <= _FEW_CHANNELS and strides[1] == strides[2] > 1 and not tf.is_symbolic_tensor(
      kernel) and np.all(padding[1:3].sum(1) + 1 >= (rows, columns))):
    with tf.init_scope():
      kernel = _sub_pixel(kernel, strides[1], padding[1:3, 0].tolist())
    x = tf.nn.depth_to_space(tf.cast(tf.nn.conv2d(x, kernel, 1, "SAME"), tf.float32), strides[1])
    start = [0] * 4
  else:
    x = tf.nn.conv2d_transpose(x, kernel, size + padding.sum(1), strides, "VALID")
    start = padding[:, 0].tolist()
  return tf.ensure_shape(tf.slice(x, start, size), [None, None, None, channels])


def has_mirror_image(node: graph_lib.Node, kernel: tf.Tensor) -> bool:
  """Whether a slow convolution pads as "SAME" would, once rows and columns are reversed."""
  padding = np.reshape(node.attr["explicit_paddings"].list.i, [4, 2])[1:3]
  return (node.op == "Conv2DBackpropInput" and list(node.attr["strides"].list.i) == [1, 2, 2, 1]
          and not tf.is_symbolic_tensor(kernel)
          and bool(np.all(kernel.shape.as_list()[:2] == 2 * padding.T + 1)))


def convolve_mirrored(node: graph_lib.Node, shape: tf.Tensor, kernel: tf.Tensor,
                      x: tf.Tensor) -> tuple[tf.Tensor, bool]:
  """Takes a mirrored `x`, and spares cutting the result. Also says if that is still mirrored."""
  channels = kernel.shape[2]
  size, is_wide = tf.concat([shape[:3], [channels]], 0), channels > _FEW_CHANNELS
  with tf.init_scope():
    before = [side // 2 for side in kernel.shape[:2]]
    kernel = tf.reverse(kernel if is_wide else _sub_pixel(kernel, 2, before), [0, 1])
  if is_wide:
    x = tf.nn.conv2d_transpose(x, kernel, size, 2, "SAME")
  else:
    x = tf.reverse(tf.cast(tf.nn.conv2d(x, kernel, 1, "SAME"), tf.float32), [1, 2])
    x = tf.slice(tf.nn.depth_to_space(x, 2), [0] * 4, size)
  return tf.ensure_shape(x, [None, None, None, channels]), is_wide


def _sub_pixel(kernel: tf.Tensor, stride: int, before: Sequence[int]) -> tf.Tensor:
  """The kernel of a plain convolution that gives all the pixels of a block as channels."""
  for axis, start in enumerate(before):
    size = kernel.shape[2 * axis]
    radius = max(size - 1 - start, stride - 1 + start) // stride
    taps = start + np.arange(stride) - stride * np.arange(-radius, radius + 1)[:, None]
    with_zero = tf.concat([kernel, 0 * kernel], 2 * axis)
    kernel = tf.gather(with_zero, np.where((taps >= 0) & (taps < size), taps, size), axis=2 * axis)
  kernel = tf.transpose(kernel, [0, 2, 5, 1, 3, 4])
  return tf.reshape(kernel, [*kernel.shape[:3], -1])
