"""The SavedModel, which needs only TensorFlow and TFC to compress and decompress."""

import os
import shutil
import tempfile
from collections.abc import Callable, Mapping
from typing import Any

from tfc_inference.format import container
from tfc_inference.images import pictures
from tfc_inference.models import folders, weights
from tfc_inference.system import files
from tfc_inference.tf_runtime import keras, packing, tf

# Makes a model's `Codec` of weights, and of tensors that stand for their arrays.
CodecClass = Callable[[weights.Weights, Mapping[str, tf.Tensor]], Any]


class Codec(keras.Model):
  """Frozen weights behind the two functions that `bmshj2018.py` calls."""

  def __init__(self, source: weights.Weights, codec_class: CodecClass):
    super().__init__(dtype="float32")
    object.__setattr__(self, "_source", source)
    object.__setattr__(self, "_codec_class", codec_class)
    self.arrays = {name.replace("/", "_"): tf.Variable(array, trainable=False)
                   for name, array in source.arrays.items()}
    self.built = True
    self._set_save_spec(tf.TensorSpec([None, None, 3], tf.uint8))

  def _model(self) -> Any:
    return self._codec_class(self._source, {
        name: self.arrays[name.replace("/", "_")] for name in self._source.arrays})

  def call(self, x: tf.Tensor) -> tf.Tensor:
    """What a uint8 image decodes to."""
    return self.decompress(*self.compress(x))

  @tf.function(input_signature=[tf.TensorSpec([None, None, 3], tf.uint8)],
               autograph=False)
  def compress(self, x: tf.Tensor) -> tuple[tf.Tensor, ...]:
    model = self._model()
    rate_index = model.rate_index(model.default_lambda)
    strings = model.plain_strings(model.analyze(x[None], rate_index), rate_index)
    return tuple(model.seal(strings, tf.shape(x), rate_index))

  @tf.function(input_signature=packing.SIGNATURE, autograph=False)
  def decompress(self, fields: tf.Tensor, strings: tf.Tensor) -> tf.Tensor:
    version, *rest, checksum = tf.unstack(fields)
    header = container.Header(version, *rest)
    checks = {
        "The file has another format version.": version == self._source.config.version,
        "The file is damaged.": checksum == packing.checksum(fields[:-1], strings),
        "The file holds WebP; use tfc-inference.": header.kind < min(container.WITH_WEBP).value,
        "The file needs another model.": header.fingerprint == self._source.fingerprint,
        "The image is too large.": header.height * header.width <= pictures.MAX_PIXELS,
    }
    with tf.control_dependencies(
        [tf.debugging.Assert(passed, [text]) for text, passed in checks.items()]):
      size = tf.cast(tf.stack([header.height, header.width]), tf.int32)
      rate_index = tf.cast(header.rate_index, tf.int32)
    return self._model().decode_any(tf.cast(header.kind, tf.int32), strings, size, rate_index)


def save(source: weights.Weights, codec_class: CodecClass, path: str) -> None:
  """Makes the whole model appear at `path`, and keeps the one that was there."""
  folders.check_can_save(path)
  is_remote = files.is_remote(path)
  path = path.rstrip("/") if is_remote else os.path.realpath(path)
  with files.explained(path, "write"):
    temporary = tempfile.mkdtemp() if is_remote else files.temporary_beside(path)
    try:
      Codec(source, codec_class).save(temporary, save_format="tf", signatures={})
      files.write(os.path.join(temporary, folders.WEIGHTS_FILE), source.to_bytes())
      folders.install(temporary, path)
    finally:
      shutil.rmtree(temporary, ignore_errors=True)
