"""The `.tfci` file as a model sees it: tensors and extras. See docs/file-format.md."""

from collections.abc import Sequence

from tfc_inference.format import container, features
from tfc_inference.tf_runtime import tf

# The tensors that every decoder reads. Extras follow them.
SIGNATURE = (tf.TensorSpec([container.HEADER_LENGTH], tf.int64),
             tf.TensorSpec([None], tf.string))


def checksum(fields: tf.Tensor, strings: tf.Tensor) -> tf.Tensor:
  """32 bits of FarmHash, the one stable hash that a SavedModel can compute."""
  lengths = tf.cast(tf.strings.length(strings), tf.int64)
  numbers = tf.strings.as_string(tf.concat([fields, lengths], 0))
  text = tf.strings.reduce_join(tf.concat([numbers, strings], 0), separator=",")
  return tf.strings.to_hash_bucket_fast(text, 2 ** 32)


def seal(header: container.Header, strings: tf.Tensor) -> list[tf.Tensor]:
  """The tensors of `SIGNATURE`. In a graph, the header may hold tensors."""
  fields = tf.stack([tf.cast(field, tf.int64) if tf.is_tensor(field)
                     else tf.constant(int(field), tf.int64)
                     for field in vars(header).values()])
  return [tf.concat([fields, [checksum(fields, strings)]], 0), strings]


def pack(tensors: Sequence[tf.Tensor], extras: bytes, model_name: str | None = None) -> bytes:
  """What `tfc.PackedTensors` makes of vectors, in a fixed order."""
  floats = {chr(key): tensor for key, tensor in enumerate(tensors, 1) if tensor.dtype.is_floating}
  data = container.write([[] if tensor.dtype.is_floating else tensor.numpy().tolist()
                          for tensor in tensors], extras)
  if model_name is None and not floats:
    return data
  example = tf.train.Example.FromString(data)
  for key, tensor in floats.items():
    example.features.feature[key].float_list.value.extend(tensor.numpy().tolist())
  if model_name is not None:
    example.features.feature[container.MODEL_NAME].bytes_list.value.append(model_name.encode())
  return example.SerializeToString(deterministic=True)


def unpack(data: bytes, dtypes: Sequence[tf.DType]) -> tuple[list[tf.Tensor], bytes]:
  """Inverts `pack`. A tensor that is absent or of another type is empty."""
  content, tensors = features.parse(data), []
  for key, dtype in enumerate(dtypes, 1):
    if dtype == tf.string:
      tensors.append(tf.constant(features.strings(content, chr(key)), dtype))
      continue
    if dtype.is_floating:
      feature = tf.train.Example.FromString(data).features.feature[chr(key)]
      tensors.append(tf.constant(list(feature.float_list.value), dtype))
      continue
    numbers = features.numbers(content, chr(key))
    if not all(dtype.min <= number <= dtype.max for number in numbers):
      raise features.not_ours()
    tensors.append(tf.constant(numbers, dtype))
  return tensors, container.extras_after(content, len(dtypes))
