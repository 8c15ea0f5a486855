"""Lets the worker processes of a job share the GPUs of the process that started them.

A worker does all but the search on its own CPU, and sends each search here. So a GPU searches one
batch while others are read, analysed, coded and checked.
"""

import contextlib
import dataclasses
import multiprocessing
import os
import queue
import threading
from collections.abc import Iterator, Sequence
from multiprocessing import connection
from typing import TYPE_CHECKING, Any

import numpy as np

from tfc_inference.tf_runtime import devices

if TYPE_CHECKING:
  from tfc_inference.encoder import encode
  from tfc_inference.search import methods, tiled

# How many workers can be waiting to be heard.
_BACKLOG = 1024


@dataclasses.dataclass(frozen=True)
class Client:
  """A worker's way to the search. It can be pickled.

  Attributes:
    address: Of a socket or pipe that is private to the user.
    key: Proves to each end that the other belongs to this job.
    device_config: That of the devices, but on the CPU, where the worker's own stages run.
  """

  address: Any
  key: bytes
  device_config: devices.DeviceConfig

  def refine(self, model: object, config: "methods.SearchConfig", device: devices.DeviceConfig,
             problem: "tiled.Problem", latents: Sequence[Any], seed: int, start: float,
             observer: object) -> list[Any]:
    """Stands in for `tiled.refine`. The other end has the same model and options."""
    from tfc_inference.tf_runtime import tf
    with connection.Client(self.address, authkey=self.key) as line:
      line.send((config.steps, config.max_seconds, device.tile_side,
                 dataclasses.replace(problem, rate_index=np.asarray(problem.rate_index)),
                 list(map(np.asarray, latents)), seed, start))
      answer = line.recv()
    if isinstance(answer, Exception):
      raise answer
    return list(map(tf.constant, answer))


@contextlib.contextmanager
def serving(encoders: Sequence["encode.Encoder"]) -> Iterator[Client]:
  """Runs each search that a client sends, with the first of the `encoders` that is free."""
  free: queue.SimpleQueue[encode.Encoder] = queue.SimpleQueue()
  for encoder in encoders:
    free.put(encoder)
  is_over = threading.Event()

  def answer(line: connection.Connection) -> None:
    # A worker that was killed is the pool's to report.
    with line, contextlib.suppress(EOFError, OSError):
      request, encoder = line.recv(), free.get()
      try:
        result: object = None if is_over.is_set() else _search(encoder, *request)
      except Exception as error:
        result = error
      finally:
        free.put(encoder)
      line.send(result)

  def listen() -> None:
    while not is_over.is_set():
      with contextlib.suppress(EOFError, OSError, multiprocessing.AuthenticationError):
        threading.Thread(target=answer, args=(listener.accept(),), daemon=True).start()

  with connection.Listener(backlog=_BACKLOG, authkey=(key := os.urandom(32))) as listener:
    (thread := threading.Thread(target=listen, daemon=True)).start()
    try:
      yield Client(listener.address, key,
                   dataclasses.replace(encoders[0].device_config, device=devices.CPU))
    finally:
      is_over.set()
      connection.Client(listener.address).close()  # It wakes the thread.
      thread.join()


def _search(encoder: "encode.Encoder", steps: int, max_seconds: float | None, tile_side: int | None,
            problem: "tiled.Problem", latents: Sequence[np.ndarray], seed: int,
            start: float) -> list[np.ndarray]:
  from tfc_inference.search import tiled
  config = dataclasses.replace(encoder.search_config, steps=steps, max_seconds=max_seconds)
  device = dataclasses.replace(encoder.device_config, tile_side=tile_side)
  with device.applied():
    found = tiled.refine(encoder.model, config, device, problem, latents, seed, start)
  return list(map(np.asarray, found))
