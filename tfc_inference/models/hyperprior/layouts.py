"""The four transforms of Ballé et al. (2018), and their layers in a model's arrays."""

import dataclasses
from collections.abc import Mapping, Sequence

from tfc_inference.models import weights
from tfc_inference.models.hyperprior import stacks
from tfc_inference.networks import backends, fixed_point
from tfc_inference.networks.backends import Array


@dataclasses.dataclass(frozen=True)
class Layout:
  """The shape of a transform, apart from its widths."""

  transposed: bool
  # Kernel size, stride and activation.
  layers: Sequence[tuple[int, int, str]]


LAYOUTS = {
    "analysis": Layout(False, [(5, 2, "gdn")] * 3 + [(5, 2, "linear")]),
    "synthesis": Layout(True, [(5, 2, "igdn")] * 3 + [(5, 2, "linear")]),
    "hyper_analysis": Layout(
        False, [(3, 1, "relu"), (5, 2, "relu"), (5, 2, "linear")]),
    "hyper_synthesis": Layout(
        True, [(5, 2, "relu"), (5, 2, "relu"), (3, 1, "linear")]),
}


def convs(arrays: Mapping[str, Array], name: str) -> list[stacks.Conv]:
  """The float32 layers of a transform, whether it is stored in floats or in integers."""
  layout, result = LAYOUTS[name], []
  for index, (_, stride, activation) in enumerate(layout.layers):
    parts = {part: backends.of(value).cast(value, "float32") for part, value
             in weights.group(arrays, f"{name}/{index}").items()}
    if (divisor := parts.pop("divisor", None)) is not None:
      parts["kernel"] = parts["kernel"] / divisor
      parts["bias"] = parts["bias"] / divisor / fixed_point.ONE
    result.append(stacks.Conv(
        bias=parts.pop("bias", None), stride=stride, activation=activation,
        transposed=layout.transposed, **parts))
  return result


def network(arrays: Mapping[str, Array], name: str) -> fixed_point.Network:
  layout = LAYOUTS[name]
  return fixed_point.Network([
      fixed_point.Layer(**weights.group(arrays, f"{name}/{index}"), stride=stride,
                        transposed=layout.transposed, relu=activation == "relu")
      for index, (_, stride, activation) in enumerate(layout.layers)])
