/* Interruptible parallel loops. Threads are started for a loop and end with it. There is no pool
 * for a forked child to inherit, and nothing to stop when the library is unloaded. */
#ifndef SPILLGMM_THREADS_H
#define SPILLGMM_THREADS_H

#include "host.h"

/* About how long a loop runs between two pauses. */
#define SLICE_SECONDS 0.1

/* One step of a loop. `thread` is below host->threads and picks the scratch space. */
typedef void (*Step)(void *context, size_t item, size_t thread);

void threads_remember_process(void);
/* At most one for each processor. A child that was forked after the library loaded gets one thread,
 * since it shares the processors with its siblings. */
size_t threads_available(size_t wanted);

/* Runs items first, ..., last - 1 in any order, without pausing. */
void threads_run(const Host *host, Step step, void *context, size_t first, size_t last);

/* The same, but the main thread first runs `lead`, which must neither pause nor fail. */
void threads_run_beside(const Host *host, void (*lead)(void *context), Step step, void *context,
                        size_t first, size_t last);

/* Runs all items in any order, pausing for the host a few times a second. */
void threads_run_paced(const Host *host, Step step, void *context, size_t count);

/* Steps first, ..., last - 1 of one task. */
typedef void (*Stretch)(void *context, size_t task, size_t first, size_t last, size_t thread);

/* Runs tasks side by side, each through its steps in order, pausing for the host a few times a
 * second. */
void threads_run_tasks(const Host *host, Stretch stretch, void *context, size_t n_tasks,
                       size_t n_steps);

/* How many steps to run before the next pause, given that the last `quota` steps began at time
 * `started`. */
size_t threads_next_quota(size_t quota, double started);
double threads_clock(void);

#endif
