"""The SavedModel, which needs only TensorFlow and TFC to compress and decompress."""

import os

import tensorflow as tf

from tfc_inference.coding import container
from tfc_inference.families import kinds
from tfc_inference.families.hyperprior import codec as hyperprior_codec
from tfc_inference.imaging import pictures
from tfc_inference.runtime import files
from tfc_inference.storage import folders, weights


class Codec(tf.keras.Model):
  """Frozen weights behind the two functions that `bmshj2018.py` calls."""

  def __init__(self, source: weights.Weights):
    super().__init__(dtype="float32")
    object.__setattr__(self, "_source", source)
    self.arrays = {name.replace("/", "_"): tf.Variable(array, trainable=False)
                   for name, array in source.arrays.items()}
    self.built = True
    self._set_save_spec(tf.TensorSpec([None, None, 3], tf.uint8))

  def _model(self) -> hyperprior_codec.PortableModel:
    return kinds.from_weights(self._source, {
        name: self.arrays[name.replace("/", "_")] for name in self._source.arrays})

  def call(self, x: tf.Tensor) -> tf.Tensor:
    """What a uint8 image decodes to."""
    return self.decompress(*self.compress(x))

  @tf.function(input_signature=[tf.TensorSpec([None, None, 3], tf.uint8)],
               autograph=False)
  def compress(self, x: tf.Tensor) -> tuple[tf.Tensor, ...]:
    model = self._model()
    setting = model.setting(model.lambdas[len(model.lambdas) // 2])
    strings = model.plain_strings(model.analyze(x[None], setting), setting)
    return tuple(model.seal(strings, tf.shape(x), setting))

  @tf.function(input_signature=container.SIGNATURE, autograph=False)
  def decompress(self, fields: tf.Tensor, strings: tf.Tensor) -> tf.Tensor:
    version, *rest, checksum = tf.unstack(fields)
    header = container.Header(*rest)
    checks = {
        "The file has another format version.": version == container.VERSION,
        "The file is damaged.": checksum == container.checksum(fields[:-1], strings),
        "The file needs another model.": header.fingerprint == self._source.fingerprint,
        "The image is too large.": header.height * header.width <= pictures.MAX_PIXELS,
    }
    with tf.control_dependencies(
        [tf.debugging.Assert(passed, [text]) for text, passed in checks.items()]):
      size = tf.cast(tf.stack([header.height, header.width]), tf.int32)
      setting = tf.cast(header.position, tf.int32)
    return self._model().decode_pixels(strings, size, setting)


def save(source: weights.Weights, path: str) -> None:
  """Makes the whole model appear at `path`, and keeps the one that was there."""
  folders.check_can_save(path)
  path = path.rstrip("/") if files.is_remote(path) else os.path.realpath(path)
  temporary = files.temporary_beside(path)
  with files.explained(path, "write"):
    try:
      Codec(source).save(temporary, save_format="tf", signatures={})
      files.write(os.path.join(temporary, folders.WEIGHTS_FILE), source.to_bytes())
      if folders.is_saved_model(path):
        folders.move_aside(path)
      files.rename(temporary, path)
    finally:
      if tf.io.gfile.exists(temporary):
        tf.io.gfile.rmtree(temporary)
