"""Writes recorded networks in the layout of native/program.h."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from tfc_inference.networks import recording_backend
from tfc_inference.networks.recording_backend import Layer, Step, Value

_PANEL, _NONE, _CACHE_LINE = 16, -1, 64
# Room for the struct that a program starts with.
_HEAD_BYTES = 2 * _CACHE_LINE
# Takes the three taps of a kernel's row to Winograd's points: 0, 1, -1, 2, -2 and infinity.
_WINOGRAD = np.array([[1, 0, 0], [1, 1, 1], [1, -1, 1], [1, 2, 4], [1, -2, 4], [0, 0, 1]],
                     np.float32)


class Writer:
  """Collects arrays. A struct is a list of its int32 fields, with nested structs spelled out."""

  def __init__(self) -> None:
    self._offsets: dict[bytes, int] = {}
    self._end = _HEAD_BYTES

  def array(self, items: Any, dtype: str = "<i4") -> list[int]:
    """Returns a `List` of the items along the first axis. Equal arrays are stored once."""
    data = np.asarray(items, dtype).tobytes()
    if data not in self._offsets:
      self._offsets[data] = self._end
      self._end += len(data) + -len(data) % _CACHE_LINE
    return [self._offsets[data], len(items)]

  def network(self, result: Value, is_exact: bool) -> list[int]:
    """Returns the `Network` that computes `result`."""
    chains = _chains(result)
    stages = _stages(chains)
    order = sorted(chains, key=stages.__getitem__)
    indexes = {value: index for index, value in enumerate(order)}
    following = [*(stages[value] for value in order[1:]), None]
    layers = [self._layer(chains[value], indexes, is_transient=stages[value] == stage)
              for value, stage in zip(order, following, strict=True)]
    return [*self.array(layers), is_exact]

  def finish(self, head: Sequence[int]) -> np.ndarray:
    """Returns the uint8 program that starts with this struct, aligned for vector loads."""
    memory = np.zeros(self._end + _CACHE_LINE, np.uint8)
    program = memory[-memory.ctypes.data % _CACHE_LINE:][:self._end]
    program[:_HEAD_BYTES].view("<i4")[:len(head)] = head
    for data, offset in self._offsets.items():
      program[offset:offset + len(data)] = np.frombuffer(data, np.uint8)
    return program

  def _layer(self, chain: "_Chain", indexes: dict[Value, int], is_transient: bool) -> list[int]:
    first = chain.first
    inputs = [*(indexes[each] for each in first.inputs), _NONE, _NONE][:2]
    if first.data is None:
      data = [0, 0]
    elif first.kind == Layer.CONV:
      data = self.array(_matrices(first.data), "<f4")
    else:
      data = self.array(first.data.ravel(), "<f8")
    steps = [[step.value, _NONE if operand is None else indexes[operand]]
             for step, operand in chain.steps]
    return [first.kind.value, first.channels, first.scale, first.extra, *inputs, is_transient,
            first.size, first.shift, first.first_channel, first.source.value,
            sum(1 << tap for tap in first.taps), *data, *self.array(steps)]


@dataclasses.dataclass
class _Chain:
  """A layer, and the steps that change its result in place, each with its operand."""

  first: Value
  steps: list[tuple[Step, Value | None]]


def _chains(result: Value) -> dict[Value, _Chain]:
  """The layers that compute `result`, in order, by the value that each ends with."""
  values = _in_order(result, {})
  readers = collections.Counter(each for value in values for each in value.inputs)
  chains: dict[Value, _Chain] = {}
  for value in values:
    if isinstance(value.kind, Layer):
      chains[value] = _Chain(value, [])
      continue
    own, operand = value.inputs[0], value.inputs[1] if value.inputs[1:] else None
    if (readers[own] > 1 and operand and operand.shape == own.shape
        and value.kind in recording_backend.COMMUTATIVE):
      own, operand = operand, own
    # A step may overwrite only what nothing else reads.
    chains[value] = chains.pop(own) if readers[own] == 1 else _Chain(own.then(Layer.COPY), [])
    chains[value].steps.append((value.kind, operand))
  return chains


def _stages(chains: dict[Value, _Chain]) -> dict[Value, int]:
  """For each layer, the index of the last one of its stage."""
  stages: dict[Value, int] = {}
  # The stages that read each value, and None for a reader that looks at other positions.
  readers: dict[Value | None, set[int | None]] = collections.defaultdict(set)
  for index, (value, chain) in reversed(list(enumerate(chains.items()))):
    only = readers[value].pop() if len(readers[value]) == 1 and value.scale else None
    stages[value] = index if only is None else only
    for each in chain.first.inputs:
      stays = chain.first.size == 1 and not chain.first.shift and each.extra == value.extra
      readers[each].add(stages[value] if stays else None)
    for _, operand in chain.steps:
      readers[operand].add(stages[value])
  return stages


def _in_order(value: Value, found: dict[Value, None]) -> dict[Value, None]:
  """Adds `value` to `found`, after all that it is computed from."""
  if value not in found:
    for each in value.inputs:
      _in_order(each, found)
    found[value] = None
  return found


def _matrices(kernel: np.ndarray) -> np.ndarray:
  """From `[size, size, in, out]` to what native/kernels.h multiplies by, in panels."""
  size, _, inputs, outputs = kernel.shape
  kernel = np.asarray(kernel, np.float32)
  if size > 1:
    kernel = np.tensordot(_WINOGRAD, kernel, (1, 1))
  matrices = np.pad(kernel.reshape(-1, size * inputs, outputs),
                    [(0, 0), (0, 0), (0, -outputs % _PANEL)])
  return matrices.reshape(*matrices.shape[:2], -1, _PANEL).swapaxes(1, 2)
