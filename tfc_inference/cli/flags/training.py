"""The flags of `train`."""

import argparse
import dataclasses
from typing import Any

from tfc_inference import settings
from tfc_inference.models import table

_PRECISION_POLICIES = ("float32", "mixed_float16", "mixed_bfloat16", "float16",
                       "bfloat16")


def add(parser: argparse.ArgumentParser) -> None:
  defaults = {field.name: field.default
              for field in dataclasses.fields(settings.Settings)}

  def flag(name: str, kind: type, text: str, **kwargs: Any) -> None:
    dest = "lmbda" if name == "lambda" else name
    if kind is bool:
      kwargs["action"] = "store_true"
    else:
      kwargs["type"] = kind
      text += "" if defaults[dest] is None else " Default: %(default)s."
    parser.add_argument(f"--{name}", dest=dest, default=defaults[dest], help=text,
                        **kwargs)

  flag("lambda", float, "Weight of the squared error against bits per pixel. "
       "Default: 0.01, or the warm start's.")
  flag("train_glob", str, "Training images. Default: CLIC from tensorflow-datasets.")
  flag("num_filters", int, "Channels of each layer. Default: 192, or the warm start's.")
  flag("num_scales", int, "How many Gaussians get a range-coding table.")
  flag("scale_min", float, "Their smallest standard deviation.")
  flag("scale_max", float, "Their largest standard deviation.")
  flag("train_path", str, "Folder for TensorBoard logs and the backup.")
  flag("batchsize", int, "Patches in a batch, over all devices.")
  flag("patchsize", int, "Side of a patch in pixels.")
  flag("epochs", int, "Epochs to train. The learning rate ends at zero with the last.")
  flag("steps_per_epoch", int, "Batches between validations and backups.")
  flag("max_validation_steps", int, "Most batches in a validation; -1 for a patch "
       "from every image.")
  flag("preprocess_threads", int, "Threads that decode images.")
  flag("precision_policy", str, "Keras precision policy. Default: mixed_bfloat16 "
       "for soap on a CPU that has it, otherwise float32.", choices=_PRECISION_POLICIES)
  flag("check_numerics", bool, "Stop at the first NaN or infinity in any tensor.")
  flag("architecture", str, "The model family. Default: hyperprior, which is the paper's, or "
       "the warm start's.", choices=[name for name in table.TRAINABLE
                                     if name != "bits_back"])
  flag("validation_glob", str, "Images to set aside from training, and to validate on whole.")
  flag("num_latents", int, "Channels of y. Default: --num_filters.")
  flag("variable_rate", bool, "Train one model for all qualities.")
  flag("optimizer", str, "adam is the recipe of bmshj2018.py.", choices=("soap", "adam"))
  flag("learning_rate", float, "Default: 1e-4 for adam. For soap 1e-3, or 6e-3 for a "
       "pyramid, and 0.3 times that with a warm start.")
  flag("final_learning_rate", float, "For one stage of a longer run: go straight from "
       "--learning_rate to this.")
  flag("warm_start", str, "Start from the model at this path, or from 'bundled'.")
  flag("realign", bool, "Make the warm start's latents sparse, and train a new hyperprior.")
  flag("augment", bool, "Turn, mirror and sometimes recolour the patches.")
  flag("harden", bool, "Show fewer blank patches, and some with grain or sharp patterns.")
  flag("refine_steps", int, "For a pyramid's last stages: refine most patches for so many steps.")
  flag("seed", int, "For the first weights, the patches and the noise.")
