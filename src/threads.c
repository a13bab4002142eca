#define _GNU_SOURCE /* NOLINT(bugprone-reserved-identifier): for sched_getaffinity() */
#include "threads.h"

#include <pthread.h>
#include <stdatomic.h>
#include <time.h>
#ifndef _WIN32
#include <sched.h>
#include <signal.h>
#include <unistd.h>

/* Written once, when the library loads. */
static pid_t loading_process;
#endif

#define SOLO_SECONDS 0.0005
#define LARGEST_QUOTA ((size_t)1 << 24)
#define MOST_THREADS ((size_t)256)

void threads_remember_process(void) {
#ifndef _WIN32
  loading_process = getpid();
#endif
}

static long count_processors(void) {
#ifdef __linux__
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof allowed, &allowed) == 0) {
    return CPU_COUNT(&allowed);
  }
#endif
#ifdef _WIN32
  return pthread_num_processors_np();
#else
  return sysconf(_SC_NPROCESSORS_ONLN);
#endif
}

size_t threads_available(size_t wanted) {
#ifndef _WIN32
  if (getpid() != loading_process) {
    return 1;
  }
#endif
  const long processors = count_processors();
  return wanted > 1 && processors > 1 ? least(least(wanted, (size_t)processors), MOST_THREADS) : 1;
}

double threads_clock(void) {
  struct timespec now = {0};
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

size_t threads_next_quota(size_t quota, double started) {
  const double elapsed = threads_clock() - started;
  if (elapsed < SLICE_SECONDS / 2) {
    return least((elapsed < SLICE_SECONDS / 20 ? 8 : 2) * quota, LARGEST_QUOTA);
  }
  return greatest(1, (size_t)((double)quota * SLICE_SECONDS / elapsed));
}

/* Each worker takes the next `grain` items until none are left. */
typedef struct {
  Step step;
  void *context;
  atomic_size_t next;
  size_t last, grain;
} Loop;

typedef struct {
  Loop *loop;
  size_t thread;
  pthread_t handle;
} Worker;

static void *work_on_loop(void *argument) {
  const Worker *worker = argument;
  Loop *loop = worker->loop;
  for (size_t first; (first = atomic_fetch_add(&loop->next, loop->grain)) < loop->last;) {
    for (size_t item = first; item < least(loop->last, first + loop->grain); item++) {
      loop->step(loop->context, item, worker->thread);
    }
  }
  return NULL;
}

/* Returns false if the system has no thread to give. Signals are left to the host's own thread. */
static bool start_worker(Worker *worker) {
#ifndef _WIN32
  sigset_t all, before;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
#endif
  const bool started = pthread_create(&worker->handle, NULL, work_on_loop, worker) == 0;
#ifndef _WIN32
  pthread_sigmask(SIG_SETMASK, &before, NULL);
#endif
  return started;
}

void threads_run_beside(const Host *host, void (*lead)(void *context), Step step, void *context,
                        size_t first, size_t last) {
  Loop loop = {step, context, first, last, greatest(1, (last - first) / (16 * host->threads))};
  Worker workers[MOST_THREADS];
  size_t running = 1;
  for (; running < least(host->threads, last - first + (lead != NULL)); running++) {
    workers[running] = (Worker){.loop = &loop, .thread = running};
    if (!start_worker(workers + running)) {
      break;
    }
  }
  if (lead) {
    lead(context);
  }
  work_on_loop(&(Worker){.loop = &loop, .thread = 0});
  while (--running > 0) {
    pthread_join(workers[running].handle, NULL);
  }
}

void threads_run(const Host *host, Step step, void *context, size_t first, size_t last) {
  threads_run_beside(host, NULL, step, context, first, last);
}

void threads_run_paced(const Host *host, Step step, void *context, size_t count) {
  /* The main thread starts alone, since a short loop takes less time than starting threads. */
  const double begun = threads_clock();
  size_t first = 0;
  while (first < count && threads_clock() - begun < SOLO_SECONDS) {
    step(context, first++, 0);
  }
  for (size_t quota = greatest(1, first); first < count;) {
    const size_t last = least(count, first + quota * host->threads);
    const double started = threads_clock();
    threads_run(host, step, context, first, last);
    quota = threads_next_quota(quota, started);
    first = last;
    host_pause(host, (double)first / (double)count);
  }
}

typedef struct {
  Stretch stretch;
  void *context;
  size_t first, last;
} Slice;

static void run_slice(void *context, size_t task, size_t thread) {
  const Slice *slice = context;
  slice->stretch(slice->context, task, slice->first, slice->last, thread);
}

void threads_run_tasks(const Host *host, Stretch stretch, void *context, size_t n_tasks,
                       size_t n_steps) {
  Slice slice = {stretch, context, 0, 0};
  for (size_t quota = 1; slice.first < n_steps; slice.first = slice.last) {
    const double started = threads_clock();
    slice.last = least(n_steps, slice.first + quota);
    threads_run(host, run_slice, &slice, 0, n_tasks);
    quota = threads_next_quota(quota, started);
    host_pause(host, (double)slice.last / (double)n_steps);
  }
}
