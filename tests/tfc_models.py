"""Small, untrained models like those of TFC's three scripts, and like edited copies of them.

They use TFC alone, so their `compress` and `decompress` are an independent
reference for our encoder.
"""

import numpy as np
import tensorflow as tf
import tensorflow_compression as tfc
from tensorflow_compression.python.ops import gen_ops

IMAGE = tf.TensorSpec([None, None, 3], tf.uint8)
STRING, SHAPE = tf.TensorSpec([1], tf.string), tf.TensorSpec([2], tf.int32)
WIDTH = 4
v1 = tf.compat.v1


class Prior(tfc.NoisyDeepFactorized):
  """Finds its tails and its median in a graph. Eagerly, that takes seconds for each model."""

  def _quantization_offset(self):
    return tf.function(super()._quantization_offset, autograph=False)()

  def _lower_tail(self, tail_mass):
    return tf.function(super()._lower_tail, autograph=False)(tail_mass)

  def _upper_tail(self, tail_mass):
    return tf.function(super()._upper_tail, autograph=False)(tail_mass)


def chain(layers, up, activation, *, scale=1., last=None, last_bias=True):
  """Convolutions of (filters, size, stride), with `activation` between them."""
  result = tf.keras.Sequential()
  if scale < 1:
    result.add(tf.keras.layers.Rescaling(scale))
  for index, (filters, size, stride) in enumerate(layers):
    is_last = index == len(layers) - 1
    hidden = tfc.GDN(inverse=up) if activation == "gdn" else tf.nn.relu
    # Latents that span a few steps, and pixels that stay near their range.
    variance = (.05 if up else 6.) if activation == "gdn" else 3.
    result.add(tfc.SignalConv2D(
        filters, size, corr=not up, padding="same_zeros", use_bias=last_bias or not is_last,
        activation=last if is_last else hidden,
        kernel_parameter="variable" if up and activation != "gdn" else "rdft",
        kernel_initializer=tf.keras.initializers.VarianceScaling(variance),
        bias_initializer=tf.keras.initializers.Constant(.3),
        **{"strides_up" if up else "strides_down": stride}))
  if scale > 1:
    result.add(tf.keras.layers.Rescaling(scale))
  return result


def size_of(x):
  return tf.shape(x)[1:3]


class Base(tf.keras.Model):

  def add_image_transforms(self, shapes, last_bias=True):
    down = [(WIDTH, *shape) for shape in shapes]
    self.analysis_transform = chain(down, False, "gdn", scale=1 / 255, last_bias=last_bias)
    self.synthesis_transform = chain([*down[:0:-1], (3, *shapes[0])], True, "gdn", scale=255.)

  def add_hyperprior(self, num_scales, scale_min, scale_max):
    self.add_image_transforms([(5, 2)] * 4)
    self.hyper_analysis_transform = chain(
        [(WIDTH, 3, 1), (WIDTH, 5, 2), (WIDTH, 5, 2)], False, "relu", last_bias=False)
    self.hyperprior = Prior(batch_shape=[WIDTH], init_scale=2)
    return tfc.LocationScaleIndexedEntropyModel(
        tfc.NoisyNormal, num_scales,
        lambda i: scale_min * (scale_max / scale_min) ** (i / (num_scales - 1)), 3, True)

  def analyze(self, image):
    return self.analysis_transform(tf.cast(image[None], self.compute_dtype))

  def pixels(self, y, size):
    x = self.synthesis_transform(y)[0, :size[0], :size[1]]
    return tf.saturate_cast(tf.round(tf.cast(x, tf.float32)), tf.uint8)

  def call(self, x):
    return x

  def write(self, path):
    self.decompress(*self.compress(tf.zeros([64, 64, 3], tf.uint8)))
    self(tf.zeros([1]))
    self.save(path)


def hyper_synthesis(last=None):
  return chain([(WIDTH, 5, 2), (WIDTH, 5, 2), (WIDTH, 3, 1)], True, "relu", last=last)


class Bls2017(Base):

  def __init__(self, lmbda):
    super().__init__()
    self.lmbda = lmbda
    self.add_image_transforms([(9, 4), (5, 2), (5, 2)], last_bias=False)
    self.prior = Prior(batch_shape=[WIDTH], init_scale=2)
    self.entropy_model = tfc.ContinuousBatchedEntropyModel(self.prior, 3, True)

  @tf.function(input_signature=[IMAGE])
  def compress(self, image):
    y = self.analyze(image)
    return self.entropy_model.compress(y), tf.shape(image)[:2], size_of(y)

  @tf.function(input_signature=[STRING, SHAPE, SHAPE])
  def decompress(self, string, size, y_size):
    return self.pixels(self.entropy_model.decompress(string, y_size), size)


class Bmshj2018(Base):

  def __init__(self, lmbda, num_scales=12, scale_min=.5, scale_max=9.):
    super().__init__()
    self.lmbda = lmbda
    self.entropy_model = self.add_hyperprior(num_scales, scale_min, scale_max)
    self.side_entropy_model = tfc.ContinuousBatchedEntropyModel(self.hyperprior, 3, True)
    self.hyper_synthesis_transform = hyper_synthesis()

  def indexes(self, z_string, y_size, z_size):
    z = self.side_entropy_model.decompress(z_string, z_size)
    return self.hyper_synthesis_transform(z)[:, :y_size[0], :y_size[1]]

  @tf.function(input_signature=[IMAGE])
  def compress(self, image):
    y = self.analyze(image)
    z = self.hyper_analysis_transform(tf.abs(y))
    z_string, sizes = self.side_entropy_model.compress(z), (size_of(y), size_of(z))
    return (self.entropy_model.compress(y, self.indexes(z_string, *sizes)), z_string,
            tf.shape(image)[:2], *sizes)

  @tf.function(input_signature=[STRING, STRING, SHAPE, SHAPE, SHAPE])
  def decompress(self, string, z_string, size, y_size, z_size):
    indexes = self.indexes(z_string, y_size, z_size)
    return self.pixels(self.entropy_model.decompress(string, indexes), size)


class Slice(tf.keras.layers.Layer):

  def __init__(self):
    super().__init__()
    self.transform = chain([(WIDTH, 5, 1), (WIDTH, 5, 1), (WIDTH // 2, 3, 1)], True, "relu")

  def call(self, parts):
    return self.transform(tf.concat(parts, -1))


class Ms2020(Base):
  """Two slices."""

  def __init__(self, lmbda, num_scales=12, scale_min=2., scale_max=30.):
    super().__init__()
    self.lmbda = lmbda
    self.em_y = self.add_hyperprior(num_scales, scale_min, scale_max)
    self.em_z = tfc.ContinuousBatchedEntropyModel(self.hyperprior, 3, True, offset_heuristic=False)
    self.hyper_synthesis_mean_transform = hyper_synthesis(tf.nn.relu)
    self.hyper_synthesis_scale_transform = hyper_synthesis(tf.nn.relu)
    self.cc_mean_transforms, self.cc_scale_transforms, self.lrp_transforms = (
        [Slice(), Slice()] for _ in range(3))

  def run(self, z_string, z_size, string_of):
    z, done, strings = self.em_z.decompress(z_string, z_size), [], []
    means, scales = self.hyper_synthesis_mean_transform(z), self.hyper_synthesis_scale_transform(z)
    for i in range(2):
      mean = self.cc_mean_transforms[i]([means, *done])
      indexes = self.cc_scale_transforms[i]([scales, *done])
      strings.append(string_of(i, indexes, mean))
      part = self.em_y.decompress(strings[-1], indexes, mean)
      done.append(part + tf.tanh(self.lrp_transforms[i]([means, *done, part])) / 2)
    return tf.concat(done, -1), strings

  @tf.function(input_signature=[IMAGE])
  def compress(self, image):
    y = self.analyze(image)
    z = self.hyper_analysis_transform(y)
    z_string = self.em_z.compress(z)
    _, strings = self.run(z_string, size_of(z),
                          lambda i, *prior: self.em_y.compress(tf.split(y, 2, -1)[i], *prior))
    return tf.shape(image)[:2], size_of(y), size_of(z), z_string, *strings

  @tf.function(input_signature=[SHAPE] * 3 + [STRING] * 3)
  def decompress(self, size, y_size, z_size, z_string, first, second):
    return self.pixels(self.run(z_string, z_size, lambda i, *_: (first, second)[i])[0], size)


class Blocks:
  """No Keras model, and no signatures. A random, orthonormal transform of blocks of pixels."""

  stride = 8

  def __init__(self):
    random = np.random.default_rng(0)
    smooth = np.kron(random.normal(size=[2, 2, 3, WIDTH]), np.ones([self.stride // 2] * 2 + [1, 1]))
    self.basis = np.float32(np.linalg.qr(smooth.reshape(-1, WIDTH))[0].reshape(smooth.shape))
    self.network = np.float32(random.normal(size=[3, 3, WIDTH // 2, WIDTH // 2]) / 8)
    self.batched = tfc.ContinuousBatchedEntropyModel(
        tfc.NoisyNormal(loc=tf.zeros(WIDTH // 2), scale=2.), 3, True, offset_heuristic=False)
    self.indexed = self.indexed_model()

  def indexed_model(self):
    return tfc.LocationScaleIndexedEntropyModel(
        tfc.NoisyNormal, 8, lambda i: .4 * 1.5 ** i, 3, True)

  def analyze(self, image):
    x = (tf.cast(image[None], tf.float32) - 128) / 100
    return tf.nn.conv2d(x, self.basis, self.stride, "SAME")

  def synthesize(self, y):
    shape = tf.concat([[1], size_of(y) * self.stride, [3]], 0)
    return tf.nn.conv2d_transpose(y, self.basis, shape, self.stride, "SAME") * 100 + 128

  def predict(self, first):
    """The arguments of the second slice's entropy model."""
    features = tf.nn.conv2d(first, self.network, 1, "SAME")
    return 3 + features, features / 4

  def compress(self, image):
    first, second = tf.split(self.analyze(image), 2, -1)
    strings = [self.batched.compress(first),
               self.indexed.compress(second, *self.predict(self.batched.quantize(first)))]
    return size_of(first), tf.concat(strings, 0), tf.shape(image)[:2]

  def latents(self, y_size, strings):
    first = self.batched.decompress(strings[:1], y_size)
    return tf.concat([first, self.indexed.decompress(strings[1:], *self.predict(first))], -1)

  def decompress(self, y_size, strings, size):
    pixels = tf.saturate_cast(tf.round(self.synthesize(self.latents(y_size, strings))), tf.uint8)
    return pixels[0, :size[0], :size[1]]


class IntegerNetwork(Blocks):
  """At a stride that 64 is no multiple of."""

  stride = 12

  def predict(self, first):
    return (tf.cast(tf.abs(tf.cast(first, tf.int32)) // 2 + 2, tf.float32),)


class TwoIndexes(Blocks):
  """And a branch."""

  def indexed_model(self):
    return tfc.ContinuousIndexedEntropyModel(
        tfc.NoisyLogistic, (3, 4),
        {"loc": lambda i: i[..., 0] - 1, "scale": lambda i: 1 + i[..., 1]}, 3, compression=True)

  def predict(self, first):
    return (tf.stack(super().predict(first)[::-1], -1),)

  def synthesize(self, y):
    return super().synthesize(tf.cond(tf.size(y) > 0, lambda: y * 1.01, lambda: y))


class Brightness(Blocks):
  """Sends a float that depends on the pixels."""

  def compress(self, image):
    mean = tf.round(tf.reduce_mean(tf.cast(image, tf.float32))) - 128
    return *super().compress(tf.cast(image, tf.float32) - mean), mean[None]

  def decompress(self, y_size, strings, size, mean):
    pixels = self.synthesize(self.latents(y_size, strings))[0, :size[0], :size[1]] + mean
    return tf.image.convert_image_dtype(pixels / 255, tf.uint8, saturate=True)


class Centred(Blocks):
  """Pads on all sides, so the grid of its latents moves with the size of the image."""

  def compress(self, image):
    size = tf.shape(image)[:2]
    padded = tf.pad(image, tf.pad(tf.stack([-size % 32 // 2, (-size % 32 + 1) // 2], 1),
                                  [[0, 1], [0, 0]]))
    return *super().compress(padded)[:2], size

  def decompress(self, y_size, strings, size):
    top, left = tf.unstack(-size % 32 // 2)
    return super().decompress(y_size, strings, size + tf.stack([top, left]))[top:, left:]


class Dithered(Blocks):
  """Universal quantization, whose offsets follow from the shape."""

  def indexed_model(self):
    return tfc.UniversalIndexedEntropyModel(
        tfc.NoisyNormal, (6,), {"loc": lambda i: 0., "scale": lambda i: 1 + i[..., 0]}, 3, True,
        num_noise_levels=3)

  def predict(self, first):
    return (super().predict(first)[0][..., None],)


class RoundsInside(Blocks):

  def synthesize(self, y):
    return super().synthesize(tf.round(y * 4) / 4)


class RunLengths(Blocks):

  def compress(self, image):
    y = self.analyze(image)
    return tf.shape(y), tfc.run_length_gamma_encode(tf.cast(tf.round(y), tf.int32))[None], (
        tf.shape(image)[:2])

  def latents(self, shape, strings):
    return tf.cast(tfc.run_length_gamma_decode(strings[0], shape), tf.float32)


def checksum(symbols):
  return tf.bitcast(tf.fingerprint(symbols), tf.int64)


class OldCoder:
  """TFC 1's range coder, in a loop over the batch, with a Laplacian table for each scale."""

  def __init__(self, scales):
    self.scales = np.float32(scales)
    masses = np.exp(-np.abs(np.arange(-8, 10)) / self.scales[:, None])
    self.sums = tfc.pmf_to_quantized_cdf(
        np.float32(masses / masses.sum(1, keepdims=True)), 16).numpy()

  def encode(self, symbols, index):
    return self.run(gen_ops.unbounded_index_range_encode, symbols, index, tf.string)

  def decode(self, strings, index, expected=None):
    symbols = self.run(gen_ops.unbounded_index_range_decode, strings, index, tf.int32)
    with tf.control_dependencies(
        [] if expected is None else [v1.assert_equal(expected, checksum(symbols))]):
      return tf.cast(tf.identity(symbols), tf.float32)

  def run(self, operation, values, index, dtype):
    count = len(self.sums)
    tables = [tf.constant(each) for each in (self.sums, [19] * count, [-8] * count)]
    return v1.map_fn(lambda pair: operation(*pair, *tables, 16, 4), (values, index), dtype)

  def index(self, scales, offset=0):
    """Counts down from the last table, once for each table that is wide enough."""
    scales = tf.maximum(scales, self.scales[0])
    return v1.foldr(lambda count, edge: count - tf.cast(scales <= edge, tf.int32),
                    tf.constant(self.scales[:-1]),
                    tf.fill(tf.shape(scales), len(self.scales) - 1 + offset))


def exported(build):
  """The metagraph of `build`, which returns the sender's inputs and outputs, and the pixels.

  As in the published ones, loops are TensorFlow 1's, and the receiver reads the sender's outputs.
  """
  v1.disable_control_flow_v2()
  try:
    with tf.Graph().as_default():
      inputs, sent, pixels = build()
      result = v1.train.export_meta_graph()
  finally:
    v1.enable_control_flow_v2()
  for name, sides in {"sender": (inputs, sent), "receiver": (sent, [pixels])}.items():
    signature = result.signature_def[name]
    for table, tensors in zip((signature.inputs, signature.outputs), sides, strict=True):
      for number, tensor in enumerate(tensors):
        table[f"tensor_{number:02}"].CopyFrom(
            v1.TensorInfo(name=tensor.name, dtype=tensor.dtype.as_datatype_enum))
  return result


def metagraph(rd_parameter=False):
  """Two latents and a checksum. A loop that is not TFC's chooses the tables of the second."""
  blocks, coder = Blocks(), OldCoder([.7, 1.5, 3.])

  def index_of(first):
    return v1.foldr(lambda index, edge: index - tf.cast(tf.abs(first) <= edge, tf.int32),
                    tf.constant([1.5, 3.5]), tf.fill(tf.shape(first), 2))

  def build():
    inputs = [v1.placeholder(tf.uint8, [None, None, None, 3])]
    inputs += [v1.placeholder(tf.float32, [])] * rd_parameter
    y = blocks.analyze(inputs[0][0])
    first, second = tf.split(tf.cast(tf.floor(y + .5), tf.int32), 2, -1)
    sent = [coder.encode(first, tf.ones_like(first)),
            coder.encode(second, index_of(tf.cast(first, tf.float32))),
            size_of(inputs[0]), size_of(y), checksum(second), *map(tf.identity, inputs[1:])]
    first = coder.decode(sent[0], tf.ones(tf.concat([[1], sent[3], [WIDTH // 2]], 0), tf.int32))
    second = coder.decode(sent[1], index_of(first), sent[4])
    pixels = blocks.synthesize(tf.concat([first, second], -1))[:, :sent[2][0], :sent[2][1]]
    return inputs, sent, pixels + sum(sent[5:])

  return exported(build)


def ms2020_metagraph():
  """The form of the published ms2020 models, with a hyper-latent and one channel in each slice.

  A slice's means, scales and predicted residual read the hyper-latent and all earlier slices.
  """
  blocks, coder = Blocks(), OldCoder(np.geomspace(.11, 8, 16))
  random = np.random.default_rng(0)

  def layer(parts, stride=1):
    kernel = np.float32(random.normal(size=[3, 3, len(parts), 1]) / 6 / len(parts) ** .5)
    return tf.nn.conv2d(tf.concat(parts, -1), kernel, stride, "SAME")

  def build():
    image = v1.placeholder(tf.uint8, [None, None, None, 3])
    y = blocks.analyze(image[0])
    slices = tf.split(y, WIDTH, -1)
    z = tf.cast(tf.round(layer(slices, 2)), tf.int32)
    sent = [size_of(image), size_of(y), size_of(z), coder.encode(z, tf.fill(tf.shape(z), 9))]
    z = coder.decode(sent[3], tf.fill(tf.concat([[1], sent[2], [1]], 0), 9))
    support = [tf.nn.conv2d_transpose(z, tf.ones([2, 2, 1, 1]), tf.concat([[1], sent[1], [1]], 0),
                                      2, "SAME")]
    for part in slices:
      mean, index = layer(support) / 2, coder.index(tf.exp(layer(support)))
      symbols = tf.cast(tf.floor(part - mean + .5), tf.int32)
      sent += [coder.encode(symbols, index), checksum(symbols)]
      decoded = coder.decode(sent[-2], index, sent[-1]) + mean
      support.append(decoded + tf.tanh(layer([*support, decoded])) / 8)
    pixels = blocks.synthesize(tf.concat(support[1:], -1))
    return [image], sent, pixels[:, :sent[0][0], :sent[0][1]]

  return exported(build)
