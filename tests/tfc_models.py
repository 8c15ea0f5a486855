"""Small, untrained models that save as those of TFC's three scripts do.

They use TFC alone, so their `compress` and `decompress` are an independent
reference for our encoder.
"""

import tensorflow as tf
import tensorflow_compression as tfc

IMAGE = tf.TensorSpec([None, None, 3], tf.uint8)
STRING, SHAPE = tf.TensorSpec([1], tf.string), tf.TensorSpec([2], tf.int32)
WIDTH = 4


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
    self.hyperprior = tfc.NoisyDeepFactorized(batch_shape=[WIDTH], init_scale=2)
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
    self.add_image_transforms([(9, 4), (5, 2), (5, 2)], last_bias=False)
    self.prior = tfc.NoisyDeepFactorized(batch_shape=[WIDTH], init_scale=2)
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
