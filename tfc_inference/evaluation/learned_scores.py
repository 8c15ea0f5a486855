"""DISTS (Ding et al., 2020) and LPIPS (Zhang et al., 2018), by their authors' packages.

Both compare the features of VGG-16, in PyTorch. Only the `learned-scores` extra installs that.
"""

import functools
import importlib.resources
import types
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import DISTS_pytorch
import huggingface_hub
import lpips
import numpy as np
import safetensors
import torch
import torchvision

from tfc_inference import errors
from tfc_inference.evaluation import scores
from tfc_inference.images import metrics

# torchvision's ImageNet weights, on which both scores were calibrated.
_VGG_REPOSITORY, _VGG_FILE = "timm/vgg16.tv_in1k", "model.safetensors"


def of(original: np.ndarray, decoded: np.ndarray) -> dict[str, float]:
  """Returns both scores of uint8 RGB, by column. A large image gets the mean of its tiles."""
  if min(original.shape[:2]) < scores.DISTS.least_side:
    return dict.fromkeys(networks(), np.nan)
  pairs = [[torch.tensor(each[box]).permute(2, 0, 1)[None] for each in (original, decoded)]
           for box in metrics.boxes(*original.shape[:2])]
  with torch.inference_mode():
    return {column: float(np.average([float(network(a / 255, b / 255)) for a, b in pairs],
                                     weights=[a.numel() for a, _ in pairs]))
            for column, network in networks().items()}


@functools.cache
def networks() -> dict[str, Callable[[Any, Any], Any]]:
  """Returns a function of two images in 0..1 for each column. The first call downloads VGG-16."""
  try:
    path = huggingface_hub.hf_hub_download(_VGG_REPOSITORY, _VGG_FILE)
  except Exception as error:  # Its HTTP library has errors of its own.
    raise errors.Error(f"{_VGG_REPOSITORY} cannot be downloaded from Hugging Face "
                       f"({errors.first_line(error)}); choose another --score") from error
  features = torchvision.models.vgg.make_layers(torchvision.models.vgg.cfgs["D"])
  with safetensors.safe_open(path, "pt") as weights:
    features.load_state_dict({name: weights.get_tensor(f"features.{name}")
                              for name in features.state_dict()})
  # Each package would download VGG-16 for itself, with a classifier that neither uses.
  vgg = types.SimpleNamespace(features=features)
  with mock.patch("torchvision.models.vgg16", lambda **_: vgg), warnings.catch_warnings():
    warnings.simplefilter("ignore")
    dists, patches = DISTS_pytorch.DISTS(load_weights=False), lpips.LPIPS(net="vgg", verbose=False)
  # It looks for these in a place where only some installers put them.
  dists.load_state_dict(torch.load(str(importlib.resources.files(DISTS_pytorch) / "weights.pt")),
                        strict=False)
  return {scores.DISTS.column: dists,
          scores.LPIPS.column: functools.partial(patches, normalize=True)}
