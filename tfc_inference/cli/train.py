"""`train` and `export`: the commands that write a model."""

import argparse
from typing import Any

from tfc_inference import errors
from tfc_inference.cli import flags
from tfc_inference.models import folders, table
from tfc_inference.settings import Settings
from tfc_inference.system import startup

_PRECISION_POLICIES = ("float32", "mixed_float16", "mixed_bfloat16", "float16", "bfloat16")


def _flag(name: str, kind: type, text: str, **keywords: Any) -> flags.Flag:
  """Returns the flag for a field of `Settings`, with the default that it has there."""
  dest = "lmbda" if name == "lambda" else name
  default = getattr(Settings, dest)
  text += "" if default is None or kind is bool else " Default: %(default)s."
  return flags.flag(f"--{name}", text, kind, dest=dest, default=default, **keywords)


@flags.command(
    _flag("lambda", float, "Weight of the squared error against bits per pixel. Default: 0.01, or "
          "the warm start's."),
    _flag("train_glob", str, "Training images. Default: CLIC from tensorflow-datasets."),
    _flag("num_filters", int, "Channels of each layer. Default: 192, or the warm start's."),
    _flag("num_scales", int, "How many Gaussians get a range-coding table."),
    _flag("scale_min", float, "Their smallest standard deviation."),
    _flag("scale_max", float, "Their largest standard deviation."),
    _flag("train_path", str, "Folder for TensorBoard logs and the backup."),
    _flag("batchsize", int, "Patches in a batch, over all devices."),
    _flag("patchsize", int, "Side of a patch in pixels."),
    _flag("epochs", int, "Epochs to train. The learning rate ends at zero with the last."),
    _flag("steps_per_epoch", int, "Batches between validations and backups."),
    _flag("max_validation_steps", int, "Most batches in a validation; -1 for a patch of each "
          "image."),
    _flag("preprocess_threads", int, "Threads that decode images."),
    _flag("precision_policy", str, "Keras precision policy. Default: mixed_bfloat16 for soap on a "
          "CPU that has it, otherwise float32.", choices=_PRECISION_POLICIES),
    _flag("check_numerics", bool, "Stop at the first NaN or infinity in any tensor."),
    _flag("architecture", str, "The model family. Default: hyperprior, which is the paper's, or "
          "the warm start's.", choices=[name for name in table.TRAINABLE if name != "bits_back"]),
    _flag("validation_glob", str, "Images to set aside from training, and to validate on whole."),
    _flag("num_latents", int, "Channels of y. Default: --num_filters."),
    _flag("variable_rate", bool, "Train one model for all qualities."),
    _flag("optimizer", str, "adam is the recipe of bmshj2018.py.", choices=("soap", "adam")),
    _flag("learning_rate", float, "Default: 1e-4 for adam. For soap 1e-3, or 6e-3 for a pyramid, "
          "and 0.3 times that with a warm start."),
    _flag("final_learning_rate", float, "For one stage of a longer run: go straight from "
          "--learning_rate to this."),
    _flag("warm_start", str, "Start from the model at this path, or from 'bundled'."),
    _flag("realign", bool, "Make the warm start's latents sparse, and train a new hyperprior."),
    _flag("augment", bool, "Turn, mirror and sometimes recolour the patches."),
    _flag("harden", bool, "Show fewer blank patches, and some with grain or sharp patterns."),
    _flag("refine_steps", int, "For a pyramid's last stages: refine most patches for so many "
          "steps."),
    _flag("seed", int, "For the first weights, the patches and the noise."),
    flags.DEVICE)
def train(args: argparse.Namespace) -> None:
  path = args.model_path or folders.DEFAULT_FOLDERS[args.bits_back]
  settings = flags.fill(Settings, args, model_path=path)
  startup.prefer_onednn()
  from tfc_inference.training import run
  run.train(settings)


@flags.command(flags.flag("directory", "The folder to create."))
def export(args: argparse.Namespace) -> None:
  path = args.model_path or folders.bundled_default(args.bits_back)
  if (archive := folders.weights_path(path)) is None:
    raise errors.Error(f"{path}: not a model of ours; leave out --model_path to "
                       "export the bundled one")
  folders.check_can_save(args.directory)
  weights = folders.read_weights(archive)
  from tfc_inference.models import saved_model
  saved_model.save(weights, table.codec_class(weights), args.directory)
