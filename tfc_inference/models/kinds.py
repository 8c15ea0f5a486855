"""Which class codes with which weights."""

from collections.abc import Mapping

import tensorflow as tf

from tfc_inference.models import portable, portable_bits_back, weights


def from_weights(source: weights.Weights,
                 tensors: Mapping[str, tf.Tensor] | None = None) -> portable.PortableModel:
  if source.config.kind == "bits_back":
    return portable_bits_back.BitsBackCodec(source, tensors)
  return portable.MeanScaleCodec(source, tensors)
