"""Runs a batch job on the devices of one machine."""

import collections
import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures

from tfc_inference import errors
from tfc_inference.imaging import images
from tfc_inference.jobs import report, tasks, workers
from tfc_inference.runtime import progress

# How many pixels a GPU refines at once. A CPU is already busy with one image.
GPU_GROUP_PIXELS = 2 ** 22


def groups(todo: Sequence[tasks.Task], pixels: int) -> list[list[tasks.Task]]:
  """Groups images of one size, up to `pixels` in all or else one by one."""
  by_size = collections.defaultdict(list)
  for task in todo:
    size = None
    with contextlib.suppress(errors.Error):  # The worker reports it.
      size = images.read_size(task.source) if pixels else None
    by_size[size].append(task)
  result = []
  for size, same in by_size.items():
    count = max(pixels // (size[0] * size[1]), 1) if size else 1
    result += [same[start:start + count] for start in range(0, len(same), count)]
  return result


def run(work: Sequence[Sequence[tasks.Task]], first: workers.Worker,
        make_worker: Callable[[], workers.Worker],
        devices: Sequence[str]) -> Iterator[report.Row]:
  """Yields rows as files finish. With several devices, each gets a thread."""
  with progress.bar(sum(map(len, work)), "files", "file") as bar:
    results = (map(first.run, work) if len(devices) < 2
               else _on_devices(work, make_worker, devices))
    for rows in results:
      bar.update(len(rows))
      yield from rows


def _on_devices(work: Sequence[Sequence[tasks.Task]],
                make_worker: Callable[[], workers.Worker],
                devices: Sequence[str]) -> Iterator[list[report.Row]]:
  import tensorflow as tf
  free, own = list(devices), threading.local()

  def run_group(group: Sequence[tasks.Task]) -> list[report.Row]:
    if not hasattr(own, "device"):
      own.device = free.pop()
      with tf.device(own.device):
        own.worker = make_worker()
    with tf.device(own.device):
      return own.worker.run(group)

  pool = futures.ThreadPoolExecutor(len(devices))
  try:
    yield from pool.map(run_group, work)
  finally:
    pool.shutdown(cancel_futures=True)
