"""Workers in processes of their own, since Python's lock holds back threads with small images."""

import collections
import contextlib
import logging
import logging.handlers
import multiprocessing
import os
import queue
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures

import psutil
import tqdm

from tfc_inference import errors
from tfc_inference.batch import report, tasks, workers
from tfc_inference.system import machine, startup
from tfc_inference.tf_runtime import devices

# TensorFlow never frees some bytes of each tensor on Python 3.11, and oneDNN keeps kernels for
# each shape. So that memory stays flat, processes that have coded this many files are replaced
# once one of them has grown by this many bytes since its first.
FILES_PER_LIFE = 250
_MOST_GROWTH = 32 * 2 ** 20
# Windows lets a pool wait for no more processes.
MOST = 61 if sys.platform == "win32" else sys.maxsize
# How many tasks a pool holds for each process. The rest wait outside, where they cost nothing.
_QUEUED = 3
# NumPy reads these as it is imported, which is before a worker runs any code of ours.
_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# In a worker's process: its worker, its memory after one file, and the messages to hand over.
_worker: workers.Worker | None = None
_first_bytes = 0
_messages: "queue.SimpleQueue[logging.LogRecord]" = queue.SimpleQueue()


def run(todo: Sequence[tasks.Task], make_worker: Callable[[int], workers.Worker],
        count: int) -> Iterator[list[report.Row]]:
  """Starts the processes, and fails now if they cannot make their workers."""
  pool = _new_pool(count)
  try:
    _relay(_launch(pool, make_worker, count))
  except BaseException:
    _stop(pool)
    raise
  return _results(pool, todo, make_worker, count)


def _new_pool(count: int) -> futures.ProcessPoolExecutor:
  return futures.ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start,
                                     (_share(count),))


def _share(count: int) -> int:
  return max(machine.cores() // count, 1)


def _launch(pool: futures.ProcessPoolExecutor, make_worker: Callable[[int], workers.Worker],
            count: int) -> futures.Future:
  """A pool starts a process for each of its first tasks, so these are empty ones."""
  unset = [name for name in _BLAS_THREADS if name not in os.environ]
  os.environ.update(dict.fromkeys(unset, str(_share(count))))
  try:
    checks = [pool.submit(_convert, make_worker, []) for _ in range(count)]
  finally:
    for name in unset:
      del os.environ[name]
  return checks[0]


def _results(pool: futures.ProcessPoolExecutor, todo: Sequence[tasks.Task],
             make_worker: Callable[[int], workers.Worker],
             count: int) -> Iterator[list[report.Row]]:
  waiting = collections.deque(todo)
  while True:
    life, is_worn, running = count * FILES_PER_LIFE, False, set[futures.Future]()
    try:
      while running or (waiting and not is_worn):
        with _explaining_kills():
          while waiting and not is_worn and len(running) < _QUEUED * count:
            running.add(pool.submit(_convert, make_worker, [waiting.popleft()]))
        done, running = futures.wait(running, return_when=futures.FIRST_COMPLETED)
        for job in sorted(done, key=lambda job: job.exception() is not None):
          rows, growth = _relay(job)
          yield rows
          life -= sum(row.status != "skipped" for row in rows)
          is_worn |= life <= 0 and growth > _MOST_GROWTH
    finally:
      _stop(pool)
    if not waiting:
      return
    _launch(pool := _new_pool(count), make_worker, count)


def _relay(job: futures.Future) -> tuple[list[report.Row], int]:
  with _explaining_kills():
    rows, messages, growth = job.result()
  for message in messages:
    errors.log.handle(message)
  return rows, growth


@contextlib.contextmanager
def _explaining_kills() -> Iterator[None]:
  try:
    yield
  except futures.BrokenExecutor as error:
    raise errors.Error("a worker was killed, perhaps for lack of memory; run the same command "
                       "again with a lower --jobs") from error


def _stop(pool: futures.ProcessPoolExecutor) -> None:
  """Does not wait for files in progress: an output appears whole or not at all."""
  running = list(pool._processes.values())
  pool.shutdown(wait=False, cancel_futures=True)
  for process in running:
    process.terminate()


def _start(threads: int) -> None:
  signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers it, in one line.
  warnings.filterwarnings("ignore", module=r"PIL\.")
  # Its usual lock is a named semaphore, which a worker that is stopped would leave behind.
  tqdm.tqdm.set_lock(threading.RLock())
  startup.own_process(hide_gpus=True)  # Or each worker would load its model onto the first GPU.
  devices.limit_threads(threads)
  errors.log.handlers, errors.log.propagate = [logging.handlers.QueueHandler(_messages)], False
  threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
  if parent := multiprocessing.parent_process():
    parent.join()
    os._exit(1)


def _convert(make_worker: Callable[[int], workers.Worker], group: Sequence[tasks.Task]
             ) -> tuple[list[report.Row], list[logging.LogRecord], int]:
  """Also gives the bytes by which this process has grown."""
  global _worker, _first_bytes
  if _worker is None:
    _worker = make_worker(0)
    if group:  # What loading the model had to say comes with the first check.
      _take_messages()
  rows, held = _worker.run(group), psutil.Process().memory_info().rss
  if not _first_bytes and any(row.status == "done" for row in rows):
    _first_bytes = held
  return rows, _take_messages(), held - (_first_bytes or held)


def _take_messages() -> list[logging.LogRecord]:
  return [_messages.get() for _ in range(_messages.qsize())]
