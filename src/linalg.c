#include "linalg.h"

#include <math.h>

/* Gram-Schmidt loses orthogonality as a column shrinks. It is run a second time on a column that
 * keeps less than this share of its squared norm. */
#define SECOND_SWEEP 1e-4
/* Below this share, the squared norm that remains is summed afresh, since finding it by
 * subtraction would lose more than a digit. */
#define SUM_AFRESH 0.1
/* A pivot below this share of its diagonal entry is what rounding leaves of 0. */
#define SINGULAR_PIVOT 1e-11

Basis basis_new(Host *host, size_t n, size_t capacity) {
  return (Basis){host->kernels,
                 n,
                 0,
                 HOST_ARRAY(host, capacity + 1, const double *),
                 HOST_ARRAY(host, capacity + 1, double),
                 HOST_ARRAY(host, capacity + 1, double)};
}

double squared_norm(const Kernels *kernels, size_t n, const double *x) {
  double total;
  kernels->cross(n, &x, 1, &x, 1, &total);
  return total;
}

static void sweep(Basis *basis, double *column, double *before, double *after) {
  const double *const *self = basis->columns + basis->count;
  basis->columns[basis->count] = column;
  basis->kernels->cross(basis->n, basis->columns, basis->count + 1, self, 1, basis->coef);
  *before = *after = basis->coef[basis->count];
  for (size_t k = 0; k < basis->count; k++) {
    *after -= basis->coef[k] * basis->inverse_norm[k] * basis->coef[k];
    basis->coef[k] *= -basis->inverse_norm[k];
  }
  if (basis->count > 0 && *before > 0) {
    basis->kernels->combine(basis->n, &(Combination){&column, self, 1, BLOCK, basis->columns,
                                                     basis->count, basis->coef});
  }
  if (*after < SUM_AFRESH * *before) {
    *after = squared_norm(basis->kernels, basis->n, column);
  }
}

void basis_remove(Basis *basis, double *column, double *before, double *after) {
  sweep(basis, column, before, after);
  if (*after > EXPLAINED * *before && *after < SECOND_SWEEP * *before) {
    double between;
    sweep(basis, column, &between, after);
  }
}

bool basis_add(Basis *basis, double *column, double reference) {
  double before, after;
  basis_remove(basis, column, &before, &after);
  if (!(after > EXPLAINED * (reference > 0 ? reference : before)) || !isfinite(1 / after)) {
    return false;
  }
  basis->inverse_norm[basis->count++] = 1 / after;
  return true;
}

void basis_coefficients(const Basis *basis, size_t first, const double *const *y, size_t n_y,
                        double *scratch, double *out, size_t stride) {
  const size_t count = basis->count - first;
  basis->kernels->cross(basis->n, basis->columns + first, count, y, n_y, scratch);
  for (size_t j = 0; j < n_y; j++) {
    for (size_t k = 0; k < count; k++) {
      out[first + k + stride * j] = -scratch[k + count * j] * basis->inverse_norm[first + k];
    }
  }
}

void cholesky(size_t n, double *matrix) {
  for (size_t j = 0; j < n; j++) {
    const double diagonal = matrix[j + n * j];
    for (size_t k = 0; k < j; k++) {
      for (size_t i = j; i < n; i++) {
        matrix[i + n * j] -= matrix[i + n * k] * matrix[j + n * k];
      }
    }
    const double pivot = matrix[j + n * j];
    const double scale = pivot > 0 && pivot > SINGULAR_PIVOT * diagonal ? 1 / sqrt(pivot) : 0;
    for (size_t i = j; i < n; i++) {
      matrix[i + n * j] *= scale;
    }
  }
}

/* Takes all the right-hand sides at once, so that the processor can overlap their arithmetic. */
static void eliminate(double *x, size_t count, size_t stride, size_t row, size_t from, double by) {
  for (size_t at = 0; at < count * stride; at += stride) {
    x[at + row] -= by * x[at + from];
  }
}

static void divide_row(double *x, size_t count, size_t stride, size_t row, double pivot) {
  const double inverse = pivot > 0 ? 1 / pivot : 0;
  for (size_t at = 0; at < count * stride; at += stride) {
    x[at + row] *= inverse;
  }
}

void cholesky_solve(size_t n, const double *factor, double *x, size_t count, size_t stride) {
  for (size_t j = 0; j < n; j++) {
    divide_row(x, count, stride, j, factor[j + n * j]);
    for (size_t i = j + 1; i < n; i++) {
      eliminate(x, count, stride, i, j, factor[i + n * j]);
    }
  }
  for (size_t j = n; j-- > 0;) {
    for (size_t i = j + 1; i < n; i++) {
      eliminate(x, count, stride, j, i, factor[i + n * j]);
    }
    divide_row(x, count, stride, j, factor[j + n * j]);
  }
}
