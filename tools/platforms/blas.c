/* blas.h by plain loops, for platforms whose BLAS and LAPACK are not at hand. */
#include "blas.h"

#include <float.h>
#include <math.h>
#include <string.h>

#define MOST_SWEEPS 60

int blas_begin(void) { return 1; }
void blas_end(int threads) { (void)threads; }

void matrix_product(const char ops[2], size_t rows, size_t inner, size_t columns, const double *a,
                    const double *b, double *out) {
  for (size_t j = 0; j < columns; j++) {
    for (size_t i = 0; i < rows; i++) {
      double total = 0;
      for (size_t k = 0; k < inner; k++) {
        total += a[ops[0] == 'T' ? k + inner * i : i + rows * k] *
                 b[ops[1] == 'T' ? j + columns * k : k + inner * j];
      }
      out[i + rows * j] = total;
    }
  }
}

void outer_products(size_t n, size_t count, const double *x, size_t step, bool adds, Triangle out) {
  for (size_t j = 0; j < n; j++) {
    for (size_t i = j; i < n; i++) {
      double *entry = out.values + (out.side == 'L' ? i + out.step * j : j + out.step * i);
      double total = adds ? *entry : 0;
      for (size_t k = 0; k < count; k++) {
        total += x[i + step * k] * x[j + step * k];
      }
      *entry = total;
    }
  }
}

static void rotate(size_t n, double *x, double *y, size_t step, double cosine, double sine) {
  for (size_t at = 0; at < n * step; at += step) {
    const double kept = x[at];
    x[at] = cosine * kept - sine * y[at];
    y[at] = sine * kept + cosine * y[at];
  }
}

/* One sweep of Jacobi's rotations. Returns false if no entry off the diagonal exceeded `small`. */
static bool sweep(size_t n, double *a, double *vectors, double small) {
  bool rotated = false;
  for (size_t p = 0; p < n; p++) {
    for (size_t q = p + 1; q < n; q++) {
      if (fabs(a[q + n * p]) > small) {
        const double angle = atan(2 * a[q + n * p] / (a[q + n * q] - a[p + n * p])) / 2;
        const double cosine = cos(angle), sine = sin(angle);
        rotate(n, a + n * p, a + n * q, 1, cosine, sine);
        rotate(n, a + p, a + q, n, cosine, sine);
        rotate(n, vectors + n * p, vectors + n * q, 1, cosine, sine);
        a[q + n * p] = a[p + n * q] = 0;
        rotated = true;
      }
    }
  }
  return rotated;
}

bool symmetric_eigen(size_t n, double *matrix, double *values, double *work) {
  double *a = work, *vectors = work + n * n, largest = 0;
  for (size_t j = 0; j < n; j++) {
    for (size_t i = 0; i < n; i++) {
      a[i + n * j] = matrix[i > j ? i + n * j : j + n * i];
      vectors[i + n * j] = i == j;
      largest = fmax(largest, fabs(a[i + n * j]));
    }
  }
  for (int sweeps = 0; sweep(n, a, vectors, DBL_EPSILON * largest); sweeps++) {
    if (sweeps == MOST_SWEEPS) {
      return false;
    }
  }
  for (size_t k = 0; k < n; k++) {
    size_t next = 0;
    for (size_t j = 1; j < n; j++) {
      next = a[j + n * j] < a[next + n * next] ? j : next;
    }
    values[k] = a[next + n * next];
    a[next + n * next] = INFINITY;
    memcpy(matrix + n * k, vectors + n * next, n * sizeof(double));
  }
  return true;
}
