// `for_each` for the Python extension. Its threads end before it returns, so a fork inherits none.

#include <pthread.h>
#include <stdatomic.h>

#include "decoder.h"

enum { MOST_THREADS = 256 };

typedef struct {
  Task *task;
  void *context;
  int count;
  atomic_int next, failure;
} Queue;

// Returns whether there was a task left to run.
static bool run_next(Queue *queue) {
  const int index = queue->next++;
  if (index >= queue->count || queue->failure) return false;
  const Status status = queue->task(queue->context, index);
  if (status) queue->failure = status;
  return true;
}

static void *help(void *queue) {
  while (run_next(queue)) {}
  return NULL;
}

Status for_each(const Job *job, int count, Task *task, void *context) {
  Queue queue = {.task = task, .context = context, .count = count};
  pthread_t helpers[MOST_THREADS];
  const int wanted = min(min(job->threads, count), MOST_THREADS) - 1;
  int started = 0;
  // Where the system gives fewer threads, those do all the work.
  while (started < wanted && !pthread_create(&helpers[started], NULL, help, &queue)) started++;
  bool is_interrupted = false;
  while (!is_interrupted && run_next(&queue)) is_interrupted = job->is_interrupted(job->caller);
  if (is_interrupted) queue.next = count;
  while (started) pthread_join(helpers[--started], NULL);
  return is_interrupted ? INTERRUPTED : (Status)queue.failure;
}
