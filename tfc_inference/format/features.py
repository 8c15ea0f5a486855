"""The `tf.train.Example` message that a `.tfci` file is, without TensorFlow."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from google.protobuf import descriptor_pb2, message, message_factory

from tfc_inference import errors

# Each key holds numbers or strings.
Features = Mapping[str, Sequence[Any]]
# Two nested lengths, and then a key of `tfc.PackedTensors`.
_START = re.compile(rb"(\n[\x80-\xff]{0,4}[\0-\x7f]){2}\n(\x01[\0-\x7f]|\x02MD)\x12")


def _example_class() -> Any:
  """The map is declared as the list that it is on the wire, so that its order is ours."""
  field = descriptor_pb2.FieldDescriptorProto
  one, many = field.LABEL_OPTIONAL, field.LABEL_REPEATED
  messages: dict[str, list[dict[str, Any]]] = {
      "Example": [{"name": "features", "label": one, "type_name": "Features"}],
      "Features": [{"name": "entries", "label": many, "type_name": "Entry"}],
      "Entry": [{"name": "key", "label": one, "type": field.TYPE_STRING},
                {"name": "feature", "label": one, "type_name": "Feature"}],
      "Feature": [{"name": name.lower(), "label": one, "type_name": name}
                  for name in ("Strings", "Floats", "Numbers")],
      "Strings": [{"name": "value", "label": many, "type": field.TYPE_BYTES}],
      "Floats": [{"name": "value", "label": many, "type": field.TYPE_FLOAT}],
      "Numbers": [{"name": "value", "label": many, "type": field.TYPE_INT64}],
  }
  schema = descriptor_pb2.FileDescriptorProto(name="tfci.proto", package="tfci", syntax="proto3")
  for name, fields in messages.items():
    schema.message_type.add(name=name).field.extend(
        field(number=number, **parts) for number, parts in enumerate(fields, 1))
  return message_factory.GetMessages([schema])["tfci.Example"]


_Example = _example_class()


def is_tfci(head: bytes) -> bool:
  """Judges by a file's first 16 bytes."""
  return _START.match(head) is not None


def parse(data: bytes) -> Features:
  try:
    example = _Example.FromString(data)
  except (message.DecodeError, ValueError) as error:
    raise not_ours() from error
  return {entry.key: list(entry.feature.strings.value or entry.feature.numbers.value)
          for entry in example.features.entries}


def serialize(features: Features) -> bytes:
  example = _Example()
  for key, values in features.items():
    feature = example.features.entries.add(key=key).feature
    is_text = any(isinstance(value, bytes) for value in values)
    (feature.strings if is_text else feature.numbers).value.extend(values)
  return example.SerializeToString()


def numbers(features: Features, key: str) -> list[int]:
  """Empty if the key is absent or holds something else."""
  return [value for value in features.get(key, ()) if isinstance(value, int)]


def strings(features: Features, key: str) -> list[bytes]:
  """Empty if the key is absent or holds something else."""
  return [value for value in features.get(key, ()) if isinstance(value, bytes)]


def not_ours() -> errors.Error:
  return errors.Error("the file is damaged, cut short or not a .tfci file; give "
                      "a whole file that compress wrote")
