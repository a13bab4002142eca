/* R's BLAS and LAPACK. Matrices are column-major. Main thread only, since a BLAS need not be
 * thread-safe. Between blas_begin() and blas_end(), nothing may pause or fail. */
#ifndef SPILLGMM_BLAS_H
#define SPILLGMM_BLAS_H

#include <limits.h>
#include <stdbool.h>
#include <stddef.h>

/* BLAS counts in int. The caller must see that no matrix or workspace spans more numbers than this.
 */
#define BLAS_MOST ((size_t)INT_MAX)

/* Called once, when the library loads. */
void blas_identify(void);

/* Whether the BLAS is known to beat our kernels on wide products. The reference BLAS does not. */
bool blas_is_tuned(void);

/* Keeps OpenBLAS on one thread until blas_end() is given what this returned. Our matrices are too
 * small to gain from its threads, which would then spin on the processors that ours need. */
int blas_begin(void);
void blas_end(int threads);

/* out = op(a) op(b), rows x columns, where op transposes if its letter in `ops` is 'T'. */
void matrix_product(const char ops[2], size_t rows, size_t inner, size_t columns, const double *a,
                    const double *b, double *out);

/* One triangle, 'L' or 'U', of an n x n matrix whose columns lie `step` apart. */
typedef struct {
  char side;
  double *values;
  size_t step;
} Triangle;

/* out = x x', or out += x x' if `adds`. x has `count` columns of length n, `step` apart. */
void outer_products(size_t n, size_t count, const double *x, size_t step, bool adds, Triangle out);

/* Replaces a symmetric matrix, given by its lower triangle, by its eigenvectors, with `values`
 * ascending. `work` holds eigen_work_length(n). Returns false if LAPACK reports a failure. */
bool symmetric_eigen(size_t n, double *matrix, double *values, double *work);

/* What dsyevd() asks for: doubles, and then ints. */
static inline size_t eigen_doubles(size_t n) { return 2 * n * n + 6 * n + 1; }
static inline size_t eigen_ints(size_t n) { return 5 * n + 3; }
static inline size_t eigen_work_length(size_t n) { return eigen_doubles(n) + eigen_ints(n); }

#endif
