/* Small dense linear algebra. Matrices are column-major. */
#ifndef SPILLGMM_LINALG_H
#define SPILLGMM_LINALG_H

#include "host.h"

/* A column that keeps less than this share of its squared norm is explained by the earlier ones.
 * It is the square of lm()'s tolerance. */
#define EXPLAINED 1e-14

/* Orthogonal columns of length n, a multiple of BLOCK. They are not scaled to unit norm. */
typedef struct {
  const Kernels *kernels;
  size_t n, count;
  const double **columns; /* room for one more than the most that will be added */
  double *inverse_norm;   /* 1 / squared norm */
  double *coef;           /* scratch */
} Basis;

Basis basis_new(Host *host, size_t n, size_t capacity);

/* The functions below are thread-safe. */

/* Replaces `column` by its residual on the basis, and writes its squared norm before and after. */
void basis_remove(Basis *basis, double *column, double *before, double *after);

/* Orthogonalizes `column` in place and keeps a pointer to it, unless the basis explains it. The
 * residual is judged against `reference`, a squared norm, or against the column's own if that is 0.
 */
bool basis_add(Basis *basis, double *column, double reference);

/* Minus the coefficients of n_y vectors on the columns from `first` on: column k's for vector j
 * goes to out[k + stride * j]. `scratch` holds count * n_y. */
void basis_coefficients(const Basis *basis, size_t first, const double *const *y, size_t n_y,
                        double *scratch, double *out, size_t stride);

double squared_norm(const Kernels *kernels, size_t n, const double *x);

/* Replaces the lower triangle of a positive semidefinite matrix by its Cholesky factor, and solves
 * with that factor for `count` vectors that lie `stride` apart. A variable that the earlier ones
 * explain gets 0. */
void cholesky(size_t n, double *matrix);
void cholesky_solve(size_t n, const double *factor, double *x, size_t count, size_t stride);

#endif
