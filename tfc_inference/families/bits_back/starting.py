"""The model that a bits-back run starts from."""

import functools

from tfc_inference.families.bits_back import trainable
from tfc_inference.families.hyperprior import starting

LEARNING_RATE = starting.LEARNING_RATE
build = functools.partial(starting.build, model_class=trainable.BitsBackModel)
