/* What the core needs from the program that runs it. ffi_host.c supplies these for R.
 * None is thread-safe, and any but the random draws may leave by a long jump. */
#ifndef SPILLGMM_HOST_H
#define SPILLGMM_HOST_H

#include "kernels.h"
#include <stddef.h>

typedef struct {
  size_t threads;
  const Kernels *kernels;
  bool tuned_blas;   /* see blas_is_tuned() */
  double bytes_left; /* under the memory limit */
  void *on_progress;
} Host;

/* Uninitialized memory, aligned to a cache line, that lives until the call from the host ends. */
void *host_alloc(Host *host, size_t count, size_t size);
#define HOST_ARRAY(host, count, type) ((type *)host_alloc((host), (count), sizeof(type)))

/* Lets the user interrupt, and reports the share of the work that is done. */
void host_pause(const Host *host, double done);
__attribute__((noreturn)) void host_fail(const char *kind, const char *detail);

double host_uniform(void);
size_t host_index(size_t count);

static inline size_t least(size_t a, size_t b) { return a < b ? a : b; }
static inline size_t greatest(size_t a, size_t b) { return a > b ? a : b; }
static inline size_t divide_up(size_t a, size_t b) { return (a + b - 1) / b; }

/* The size of the fewest runs, as equal as can be and of at most `most`, that cover `count`. */
static inline size_t even_size(size_t count, size_t most) {
  return divide_up(count, divide_up(count, most));
}

#endif
