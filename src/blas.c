#define _GNU_SOURCE /* NOLINT(bugprone-reserved-identifier): for dladdr() */
#define USE_FC_LEN_T
#define R_NO_REMAP
#include "blas.h"

#include <Rconfig.h>

#include <R_ext/BLAS.h>
#include <R_ext/Lapack.h>
#include <string.h>
#ifndef _WIN32
#include <dlfcn.h>
#endif

/* Written once, when the library loads. The functions are NULL without OpenBLAS. */
static int (*get_threads)(void);
static void (*set_threads)(int);
static bool tuned;

/* R can be given another BLAS after the package is built, so OpenBLAS is looked for at run time. */
void blas_identify(void) {
#if defined(RTLD_DEFAULT) && defined(RTLD_NOLOAD)
  void *get = dlsym(RTLD_DEFAULT, "openblas_get_num_threads");
  void *set = dlsym(RTLD_DEFAULT, "openblas_set_num_threads");
  if (!get || !set) {
    return;
  }
  /* ISO C has no cast from these pointers to functions. */
  memcpy(&get_threads, &get, sizeof get);
  memcpy(&set_threads, &set, sizeof set);

  /* OpenBLAS may be loaded for its LAPACK alone, behind another BLAS. */
  Dl_info found;
  void *routine = dlsym(RTLD_DEFAULT, "dsyrk_");
  void *library =
      routine && dladdr(routine, &found) ? dlopen(found.dli_fname, RTLD_LAZY | RTLD_NOLOAD) : NULL;
  if (library) {
    tuned = dlsym(library, "openblas_get_num_threads") != NULL;
    dlclose(library);
  }
#endif
}

bool blas_is_tuned(void) { return tuned; }

int blas_begin(void) {
  const int threads = get_threads ? get_threads() : 1;
  if (threads > 1) {
    set_threads(1);
  }
  return threads;
}

void blas_end(int threads) {
  if (threads > 1) {
    set_threads(threads);
  }
}

/* BLAS refuses a step of 0 between columns, even in an empty matrix. */
static int as_step(size_t length) { return length > 0 ? (int)length : 1; }

void matrix_product(const char ops[2], size_t rows, size_t inner, size_t columns, const double *a,
                    const double *b, double *out) {
  const int m = (int)rows, n = (int)columns, k = (int)inner, out_step = as_step(rows);
  const int a_step = as_step(ops[0] == 'T' ? inner : rows);
  const int b_step = as_step(ops[1] == 'T' ? columns : inner);
  const double one = 1, zero = 0;
  F77_CALL(dgemm)
  (ops, ops + 1, &m, &n, &k, &one, a, &a_step, b, &b_step, &zero, out, &out_step FCONE FCONE);
}

void outer_products(size_t n, size_t count, const double *x, size_t step, bool adds, Triangle out) {
  const int order = (int)n, k = (int)count, x_step = as_step(step), out_step = as_step(out.step);
  const double one = 1, kept = adds;
  F77_CALL(dsyrk)
  (&out.side, "N", &order, &k, &one, x, &x_step, &kept, out.values, &out_step FCONE FCONE);
}

bool symmetric_eigen(size_t n, double *matrix, double *values, double *work) {
  const int order = (int)n, step = as_step(n);
  const int n_doubles = (int)eigen_doubles(n), n_ints = (int)eigen_ints(n);
  int *ints = (int *)(work + n_doubles), info = 0;
  F77_CALL(dsyevd)
  ("V", "L", &order, matrix, &step, values, work, &n_doubles, ints, &n_ints, &info FCONE FCONE);
  return info == 0;
}
