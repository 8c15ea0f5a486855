"""Runs a batch job on one machine: in worker processes, or in a thread for each GPU."""

import collections
import contextlib
import functools
import logging.handlers
import multiprocessing
import os
import queue
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures

import psutil
import tqdm

from tfc_inference import errors
from tfc_inference.batch import report, shared_search, workers
from tfc_inference.batch.tasks import Task
from tfc_inference.format import summary
from tfc_inference.images import image_files
from tfc_inference.models import folders
from tfc_inference.system import files, machine, progress, startup
from tfc_inference.tf_runtime import devices

# Makes the worker for the device with this index. It must be picklable.
MakeWorker = Callable[[int], workers.Worker]
# Starting a process takes about as long as compressing, or decompressing, this many files.
_ENCODED_PER_PROCESS, _DECODED_PER_PROCESS = 2, 4
# The memory for decoding without TensorFlow: for a process, and for each pixel.
_DECODER_BYTES, _DECODED_PIXEL_BYTES = 200 * 2 ** 20, 60
# TensorFlow never frees some bytes of each tensor on Python 3.11, and oneDNN keeps kernels for
# each shape. So that memory stays flat, processes that have coded this many files are replaced
# once one of them has grown by this many bytes since its first.
_FILES_PER_LIFE, _MOST_GROWTH = 250, 32 * 2 ** 20
# How many tasks a pool holds for each process. The rest wait outside, where they cost nothing.
_QUEUED = 3
# NumPy reads these as it is imported, which is before a worker runs any code of ours.
_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# In a worker's process: its worker, its memory after one file, and the log to hand over.
_worker: workers.Worker | None = None
_first_bytes = 0
_log: "queue.SimpleQueue[logging.LogRecord]" = queue.SimpleQueue()


def run(todo: Sequence[Task], make_worker: MakeWorker, count: int) -> Iterator[report.Row]:
  """Returns an iterator that does the tasks, and yields each one's row as it finishes.

  The work is done in `count` new processes, or with 0 on this process's devices. If no worker can
  be made, as for a missing model, this call raises, and not the iterator.
  """
  results = (_in_processes([[task] for task in todo], make_worker, count) if count
             else _on_devices(todo, make_worker))
  next(results)  # Both yield no rows at first, once their workers are ready.
  return _with_bar(results, len(todo))


def run_beside_gpus(todo: Sequence[Task], make_worker: Callable[..., workers.Compressor],
                    count: int) -> Iterator[report.Row]:
  """As `run`, for `count` processes whose searches run on this process's devices.

  `make_worker` must also take a `client`.
  """
  def results() -> Iterator[list[report.Row]]:
    first = make_worker(0)
    owners = [first, *map(make_worker, range(1, len(first.device_configs)))]
    with shared_search.serving([owner.encoder for owner in owners]) as client:
      work = groups(todo, client.device_config)
      yield from _in_processes(work, functools.partial(make_worker, client=client),
                               min(count, len(work)))

  next(started := results())
  return _with_bar(started, len(todo))


def size_of(task: Task) -> tuple[int, int] | None:
  """The input image's (height, width), or None if it is a stream or unreadable."""
  with contextlib.suppress(Exception):  # The worker reports it.
    if not files.is_stream(task.source):
      return image_files.read_size(task.source)
  return None


def groups(todo: Sequence[Task], device_config: devices.DeviceConfig) -> list[list[Task]]:
  """Splits the tasks into batches of images of one size, as large as the device takes."""
  by_size = collections.defaultdict(list)
  for task in todo:
    by_size[size_of(task) if device_config.batch_pixels else None].append(task)
  result = []
  for size, same in by_size.items():
    count = device_config.batch_size(*size) if size else 1
    # XLA would compile again for a group of another length.
    whole = len(same) - len(same) % count if device_config.xla else len(same)
    result += [same[start:start + count] for start in range(0, whole, count)]
    result += [[task] for task in same[whole:]]
  return result


def process_count(todo: Sequence[Task], jobs: int | None,
                  model_path: str = folders.DEFAULT) -> int:
  """The `count` of `run` for compressing. `jobs` is the user's wish, if any."""
  if jobs is None:
    jobs = min(len(todo) // _ENCODED_PER_PROCESS, machine.cores())
    if jobs > 1:
      largest = max(size[0] * size[1] if size else 0 for size in map(size_of, todo))
      jobs = min(jobs, devices.processes(largest, folders.memory_for(model_path, largest)))
  return _startable(jobs, todo)


def decoder_count(todo: Sequence[Task], device: str | None, jobs: int | None) -> int:
  """The `count` of `run` for decoding, where only the models of TFC's scripts need TensorFlow."""
  most = jobs or min(len(todo) // _DECODED_PER_PROCESS, machine.cores())
  if device == "gpu" or not _startable(most, todo):
    return 0
  largest, needs_tensorflow = 0, False
  for task in todo:
    with contextlib.suppress(Exception):  # The worker reports it.
      if not files.is_stream(task.source):
        file = summary.of(files.read(task.source))
        largest = max(largest, file.height * file.width)
        needs_tensorflow |= file.header is None
  if needs_tensorflow and devices.may_use_gpu(device):
    return 0
  fitting = devices.processes(largest) if needs_tensorflow else (
      int(.8 * machine.memory()) // (_DECODER_BYTES + _DECODED_PIXEL_BYTES * largest))
  return _startable(jobs or min(most, fitting), todo)


def _startable(jobs: int, todo: Sequence[Task]) -> int:
  """How many of `jobs` processes to start. One alone is of use only if it may need replacing."""
  # Windows lets a pool wait for no more processes.
  jobs = min(jobs, len(todo), 61 if sys.platform == "win32" else jobs)
  return jobs if jobs > 1 else int(len(todo) > _FILES_PER_LIFE)


def _with_bar(results: Iterator[list[report.Row]], total: int) -> Iterator[report.Row]:
  with progress.bar(total, "files", "file") as bar:
    for rows in results:
      bar.update(len(rows))
      yield from rows


def _on_devices(todo: Sequence[Task], make_worker: MakeWorker) -> Iterator[list[report.Row]]:
  """Yields the rows of each batch. With several devices, each has a thread and a worker."""
  first, own = make_worker(0), threading.local()
  free = [first, *map(make_worker, range(1, len(first.device_configs)))]
  work = groups(todo, first.device_configs[0])
  yield []
  if len(free) == 1:
    yield from map(first.run, work)
    return
  with futures.ThreadPoolExecutor(
      len(free), initializer=lambda: setattr(own, "worker", free.pop())) as pool:
    yield from pool.map(lambda group: own.worker.run(group), work)


def _in_processes(work: Sequence[list[Task]], make_worker: MakeWorker,
                  count: int) -> Iterator[list[report.Row]]:
  """Yields the rows of each group. Threads would wait for Python's lock with small images."""
  waiting, suspects, is_first = collections.deque(work), collections.deque[list[Task]](), True
  while waiting or suspects or is_first:
    # A killed process takes its pool along. The tasks that were in it go on one at a time.
    is_alone = bool(suspects)
    with _pool(size := 1 if is_alone else count) as pool:
      # A pool starts a process for each of its first tasks, so these are empty ones.
      checks = [pool.submit(_work, make_worker, []) for _ in range(size)]
      checks[0].result()
      if is_first:
        is_first = False
        yield _relay(checks[0])[0]
      lost = yield from _life(pool, make_worker, suspects if is_alone else waiting,
                              size * _FILES_PER_LIFE, 1 if is_alone else _QUEUED * size)
    if is_alone:
      yield [workers.failed(task.source, f"{task.source}: its worker was killed, perhaps for lack "
                            "of memory; split or shrink the image") for task in lost]
    else:
      suspects += [[task] for task in lost]


def _life(pool: futures.Executor, make_worker: MakeWorker, waiting: collections.deque[list[Task]],
          life: int, at_once: int) -> Generator[list[report.Row], None, list[Task]]:
  """Yields rows until the pool is done, worn or broken. Returns the tasks that it lost."""
  is_worn, running = False, dict[futures.Future, list[Task]]()
  with contextlib.suppress(futures.BrokenExecutor):
    while running or (waiting and not is_worn):
      while waiting and not is_worn and len(running) < at_once:
        future = pool.submit(_work, make_worker, waiting[0])
        running[future] = waiting.popleft()
      done, _ = futures.wait(running, return_when=futures.FIRST_COMPLETED)
      for future in sorted(done, key=lambda future: future.exception() is not None):
        rows, growth = _relay(future)
        del running[future]
        yield rows
        life -= sum(row.status != "skipped" for row in rows)
        is_worn |= life <= 0 and growth > _MOST_GROWTH
  return [task for group in running.values() for task in group]


@contextlib.contextmanager
def _pool(count: int) -> Iterator[futures.Executor]:
  """A pool of `count` processes that share the cores, and are terminated as the block ends."""
  threads = max(machine.cores() // count, 1)
  pool = futures.ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_process,
                                     (threads,))
  unset = [name for name in _BLAS_THREADS if name not in os.environ]
  os.environ.update(dict.fromkeys(unset, str(threads)))
  try:
    yield pool
  except futures.BrokenExecutor as error:
    raise errors.Error("a worker was killed as it started, perhaps for lack of memory; run the "
                       "same command again with a lower --jobs") from error
  finally:
    processes = list(pool._processes.values())
    pool.shutdown(wait=False, cancel_futures=True)
    for process in processes:
      process.terminate()  # An output appears whole or not at all.
    for name in unset:
      del os.environ[name]


def _relay(future: futures.Future) -> tuple[list[report.Row], int]:
  """Logs here what a call of `_work` logged, and returns its rows and its growth in bytes."""
  rows, records, growth = future.result()
  for record in records:
    errors.log.handle(record)
  return rows, growth


def _start_process(threads: int) -> None:
  """Sets up a worker's process, before it imports TensorFlow."""
  signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers it, in one line.
  warnings.filterwarnings("ignore", module=r"PIL\.")
  # Its usual lock is a named semaphore, which a worker that is stopped would leave behind.
  tqdm.tqdm.set_lock(threading.RLock())
  startup.own_process(hide_gpus=True)  # Or each worker would load its model onto the first GPU.
  devices.limit_threads(threads)
  errors.log.setLevel(logging.INFO)
  errors.log.handlers, errors.log.propagate = [logging.handlers.QueueHandler(_log)], False
  threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
  if parent := multiprocessing.parent_process():
    parent.join()
    os._exit(1)


def _work(make_worker: MakeWorker,
          group: Sequence[Task]) -> tuple[list[report.Row], list[logging.LogRecord], int]:
  """In a worker's process: the rows, the log, and the bytes it has grown since its first file."""
  global _worker, _first_bytes
  if _worker is None:
    _worker = make_worker(0)
    while group and not _log.empty():  # What loading had to say comes with the first check.
      _log.get()
  rows, held = _worker.run(group), psutil.Process().memory_info().rss
  if not _first_bytes and any(row.status == "done" for row in rows):
    _first_bytes = held
  return rows, [_log.get() for _ in range(_log.qsize())], held - (_first_bytes or held)
