"""Which class codes with which weights."""

from collections.abc import Mapping

import tensorflow as tf

from tfc_inference.families.bits_back import codec as bits_back_codec
from tfc_inference.families.hyperprior import codec as hyperprior_codec
from tfc_inference.storage import weights


def from_weights(source: weights.Weights,
                 tensors: Mapping[str, tf.Tensor] | None = None) -> hyperprior_codec.PortableModel:
  if source.config.kind == "bits_back":
    return bits_back_codec.BitsBackCodec(source, tensors)
  return hyperprior_codec.MeanScaleCodec(source, tensors)
