"""Runs a batch job on one machine: in a thread for each GPU, or in processes on the CPU."""

import collections
import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures

from tfc_inference import errors
from tfc_inference.batch import processes, report, tasks, workers
from tfc_inference.format import summary
from tfc_inference.images import image_files
from tfc_inference.system import files, machine, progress
from tfc_inference.tf_runtime import devices

Work = Sequence[Sequence[tasks.Task]]
# Makes a worker for the plan with this number. It must be picklable.
Maker = Callable[[int], workers.Worker]
# Starting a process takes about as long as coding this many files.
_FILES_PER_PROCESS = 2
# The same for decoding without TensorFlow, and what such a process needs, and each of its pixels.
_DECODED_PER_PROCESS = 4
_DECODER_BYTES, _DECODED_PIXEL_BYTES = 200 * 2 ** 20, 60


def size_of(task: tasks.Task) -> tuple[int, int] | None:
  with contextlib.suppress(errors.Error):  # The worker reports it.
    if not files.is_stream(task.source):
      return image_files.read_size(task.source)
  return None


def groups(todo: Sequence[tasks.Task], plan: devices.DeviceConfig) -> Work:
  """Groups images of one size, as far as the plan refines them together."""
  by_size = collections.defaultdict(list)
  for task in todo:
    by_size[size_of(task) if plan.batch_pixels else None].append(task)
  result = []
  for size, same in by_size.items():
    count = plan.batch_size(*size) if size else 1
    # XLA would compile again for a group of another length.
    whole = len(same) - len(same) % count if plan.xla else len(same)
    result += [same[start:start + count] for start in range(0, whole, count)]
    result += [[task] for task in same[whole:]]
  return result


def process_count(todo: Sequence[tasks.Task], jobs: int | None) -> int:
  """How many processes are to compress on the CPU. With none, the job runs in this one."""
  if jobs is None:
    jobs = min(len(todo) // _FILES_PER_PROCESS, machine.cores())
    if jobs > 1:
      jobs = min(jobs, devices.processes(
          max(size[0] * size[1] if size else 0 for size in map(size_of, todo))))
  return _startable(jobs, todo)


def decoder_count(todo: Sequence[tasks.Task], device: str | None, jobs: int | None) -> int:
  """`process_count` for decoding, where only the models of TFC's scripts need TensorFlow."""
  most = jobs or min(len(todo) // _DECODED_PER_PROCESS, machine.cores())
  if device == "gpu" or not _startable(most, todo):
    return 0
  largest, needs_tensorflow = 0, False
  for task in todo:
    with contextlib.suppress(errors.Error):  # The worker reports it.
      if not files.is_stream(task.source):
        file = summary.of(files.read(task.source))
        largest = max(largest, file.height * file.width)
        needs_tensorflow |= file.header is None
  if needs_tensorflow:
    return 0 if devices.may_use_gpu(device) else _startable(
        jobs or min(most, devices.processes(largest)), todo)
  fitting = int(.8 * machine.memory()) // (_DECODER_BYTES + _DECODED_PIXEL_BYTES * largest)
  return _startable(jobs or min(most, fitting), todo)


def _startable(jobs: int, todo: Sequence[tasks.Task]) -> int:
  """A long job gets a process even on one core, so that it can be replaced."""
  jobs = min(jobs, len(todo), processes.MOST)
  return jobs if jobs > 1 else int(len(todo) > processes.FILES_PER_LIFE)


def run(todo: Sequence[tasks.Task], make_worker: Maker, count: int) -> Iterator[report.Row]:
  """Yields rows as files finish, from `count` processes or else from this one's devices."""
  results: Iterable[list[report.Row]]
  if count:
    results = processes.run(todo, make_worker, count)
  else:
    first = make_worker(0)
    work = groups(todo, first.plans[0])
    results = (map(first.run, work) if len(first.plans) == 1 else _on_devices(
        work, [first, *map(make_worker, range(1, len(first.plans)))]))
  return _with_bar(results, len(todo))


def _with_bar(results: Iterable[list[report.Row]], total: int) -> Iterator[report.Row]:
  with progress.bar(total, "files", "file") as bar:
    for rows in results:
      bar.update(len(rows))
      yield from rows


def _on_devices(work: Work, free: list[workers.Worker]) -> Iterator[list[report.Row]]:
  pool, own = futures.ThreadPoolExecutor(len(free)), threading.local()

  def run_group(group: Sequence[tasks.Task]) -> list[report.Row]:
    if not hasattr(own, "worker"):
      own.worker = free.pop()
    return own.worker.run(group)

  try:
    yield from pool.map(run_group, work)
  finally:
    pool.shutdown(cancel_futures=True)
