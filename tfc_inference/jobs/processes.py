"""Workers in processes of their own, since Python's lock holds back threads with small images."""

import logging
import logging.handlers
import multiprocessing
import os
import queue
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures

import tqdm

from tfc_inference import errors
from tfc_inference.jobs import report, tasks, workers
from tfc_inference.system import machine, startup
from tfc_inference.tf_runtime import plan

# TensorFlow never frees some bytes of each tensor on Python 3.11, and oneDNN keeps kernels for
# each shape. So that memory stays flat, a process is replaced after about this many files.
FILES_PER_LIFE = 250
# In a worker's process: its worker, and the messages that it has yet to hand over.
_worker: workers.Worker | None = None
_messages: "queue.SimpleQueue[logging.LogRecord]" = queue.SimpleQueue()


def run(todo: Sequence[tasks.Task], make_worker: Callable[[int], workers.Worker],
        count: int) -> Iterator[list[report.Row]]:
  """Starts the processes, and fails now if they cannot make their workers."""
  pool = _new_pool(count)
  try:
    checks = [pool.submit(_convert, make_worker, []) for _ in range(count)]
    _relay(checks[0])
  except BaseException:
    _stop(pool)
    raise
  return _results(pool, todo, make_worker, count)


def _new_pool(count: int) -> futures.ProcessPoolExecutor:
  return futures.ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start,
                                     (max(machine.cores() // count, 1),))


def _results(pool: futures.ProcessPoolExecutor, todo: Sequence[tasks.Task],
             make_worker: Callable[[int], workers.Worker],
             count: int) -> Iterator[list[report.Row]]:
  while True:
    life, cancelled = count * FILES_PER_LIFE, []
    try:
      jobs = {pool.submit(_convert, make_worker, [task]): task for task in todo}
      for job in futures.as_completed(jobs):
        del jobs[job]
        yield (rows := _relay(job))
        life -= sum(row.status != "skipped" for row in rows)
        if life <= 0:
          cancelled = [jobs.pop(job) for job in list(jobs) if job.cancel()]
          break
      yield from map(_relay, futures.as_completed(jobs))
    finally:
      _stop(pool)
    if not cancelled:
      return
    pool, todo = _new_pool(count), cancelled


def _relay(job: futures.Future) -> list[report.Row]:
  try:
    rows, messages = job.result()
  except futures.BrokenExecutor as error:
    raise errors.Error("a worker was killed, perhaps for lack of memory; run the same command "
                       "again with a lower --jobs") from error
  for message in messages:
    errors.log.handle(message)
  return rows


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
  startup.quiet()
  plan.limit_threads(threads)
  errors.log.handlers, errors.log.propagate = [logging.handlers.QueueHandler(_messages)], False
  threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
  if parent := multiprocessing.parent_process():
    parent.join()
    os._exit(1)


def _convert(make_worker: Callable[[int], workers.Worker], group: Sequence[tasks.Task]
             ) -> tuple[list[report.Row], list[logging.LogRecord]]:
  global _worker
  if _worker is None:
    _worker = make_worker(0)
    if group:  # What loading the model had to say comes with the first check.
      _take_messages()
  return _worker.run(group), _take_messages()


def _take_messages() -> list[logging.LogRecord]:
  return [_messages.get() for _ in range(_messages.qsize())]
