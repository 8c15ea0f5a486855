"""The model that a bits-back run starts from."""

import functools

from tfc_inference.models.bits_back import trainable
from tfc_inference.models.hyperprior import starting

LEARNING_RATE, KERNEL_DECAY = starting.LEARNING_RATE, starting.KERNEL_DECAY
warm_start, realign = starting.warm_start, starting.realign
build = functools.partial(starting.build, model_class=trainable.BitsBackModel)
