#include "threads.h"

#include <time.h>
#ifdef _OPENMP
#include <omp.h>
#endif
#ifndef _WIN32
#include <unistd.h>

/* Written once, when the library loads. */
static pid_t loading_process;
#endif

#define SLICE_SECONDS 0.1
#define SOLO_SECONDS 0.0005
#define LARGEST_QUOTA ((size_t)1 << 24)

void threads_remember_process(void) {
#ifndef _WIN32
  loading_process = getpid();
#endif
}

size_t threads_available(size_t wanted) {
#ifndef _WIN32
  /* A forked child inherits a thread pool that has no threads, and would wait on it for ever. */
  if (getpid() != loading_process) {
    return 1;
  }
#endif
#ifdef _OPENMP
  const size_t most = least((size_t)omp_get_num_procs(), (size_t)omp_get_thread_limit());
#else
  const size_t most = 1;
#endif
  return greatest(1, least(wanted, most));
}

double threads_clock(void) {
#ifdef _OPENMP
  return omp_get_wtime();
#else
  return (double)clock() / CLOCKS_PER_SEC;
#endif
}

size_t threads_next_quota(size_t quota, double started) {
  const double elapsed = threads_clock() - started;
  if (elapsed < SLICE_SECONDS / 2) {
    return least((elapsed < SLICE_SECONDS / 20 ? 8 : 2) * quota, LARGEST_QUOTA);
  }
  return greatest(1, (size_t)((double)quota * SLICE_SECONDS / elapsed));
}

void threads_run(const Host *host, Step step, void *context, size_t first, size_t last) {
#ifdef _OPENMP
  if (host->threads > 1 && last - first > 1) {
    const int grain = (int)greatest(1, (last - first) / (16 * host->threads));
#pragma omp parallel for num_threads((int)host->threads) schedule(dynamic, grain)
    for (size_t item = first; item < last; item++) {
      step(context, item, (size_t)omp_get_thread_num());
    }
    return;
  }
#else
  (void)host;
#endif
  for (size_t item = first; item < last; item++) {
    step(context, item, 0);
  }
}

void threads_run_paced(const Host *host, Step step, void *context, size_t count) {
  /* A short loop is over before threads would be worth waking. */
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
