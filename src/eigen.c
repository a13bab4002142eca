/* Householder reflections to a tridiagonal matrix, then implicit QR steps with Wilkinson's shift.
 * See Golub and Van Loan, Matrix Computations, section 8.3. */
#include "eigen.h"

#include <float.h>
#include <math.h>
#include <string.h>

#define STEPS_PER_VALUE 60

/* The matrix is vectors T vectors', where T has `diagonal`, and `below` under it. */
typedef struct {
  size_t n;
  double *diagonal, *below, *vectors;
} Tridiagonal;

/* Multiplies rows `from` on of each column `from` on by I - 2 v v'. */
static void reflect_columns(size_t n, size_t from, const double *v, double *matrix) {
  for (double *column = matrix + n * from; column < matrix + n * n; column += n) {
    double along = 0;
    for (size_t i = from; i < n; i++) {
      along += v[i] * column[i];
    }
    for (size_t i = from; i < n; i++) {
      column[i] -= 2 * along * v[i];
    }
  }
}

static void transpose_from(size_t n, size_t from, double *matrix) {
  for (size_t j = from; j < n; j++) {
    for (size_t i = j + 1; i < n; i++) {
      const double kept = matrix[i + n * j];
      matrix[i + n * j] = matrix[j + n * i];
      matrix[j + n * i] = kept;
    }
  }
}

/* Turns x, from entry `from` on, into the unit vector whose reflection leaves only that entry, and
 * returns what is left there. */
static double make_reflection(size_t n, size_t from, double *x) {
  double squares = 0;
  for (size_t i = from; i < n; i++) {
    squares += x[i] * x[i];
  }
  const double left = -copysign(sqrt(squares), x[from]);
  const double scale = squares > DBL_MIN ? 1 / sqrt(2 * (squares - left * x[from])) : 0;
  x[from] -= left;
  for (size_t i = from; i < n; i++) {
    x[i] *= scale;
  }
  return left;
}

static void tridiagonalize(const Tridiagonal *t, double *full) {
  const size_t n = t->n;
  for (size_t k = 0; k < n; k++) {
    double *column = full + n * k;
    t->diagonal[k] = column[k];
    t->below[k] = k + 1 < n ? make_reflection(n, k + 1, column) : 0;
    reflect_columns(n, k + 1, column, full);
    transpose_from(n, k + 1, full);
    reflect_columns(n, k + 1, column, full);
  }
  memset(t->vectors, 0, n * n * sizeof(double));
  for (size_t k = n; k-- > 0;) {
    t->vectors[k + n * k] = 1;
    reflect_columns(n, k + 1, full + n * k, t->vectors);
  }
}

static void rotate(size_t n, double *x, double *y, double cosine, double sine) {
  for (size_t i = 0; i < n; i++) {
    const double kept = x[i];
    x[i] = cosine * kept + sine * y[i];
    y[i] = cosine * y[i] - sine * kept;
  }
}

/* On rows first, ..., last. Each rotation pushes the entry outside the band one row down. */
static void qr_step(const Tridiagonal *t, size_t first, size_t last) {
  double *d = t->diagonal, *e = t->below;
  const double half = (d[last - 1] - d[last]) / 2, corner = e[last - 1];
  const double shift = d[last] - corner * (corner / (half + copysign(hypot(half, corner), half)));
  double inside = d[first] - shift, outside = e[first];
  for (size_t k = first; k < last; k++) {
    const double length = hypot(inside, outside);
    const double c = length > 0 ? inside / length : 1, s = length > 0 ? outside / length : 0;
    const double gap = d[k + 1] - d[k], moved = s * (s * gap + 2 * c * e[k]);
    if (k > first) {
      e[k - 1] = length;
    }
    d[k] += moved;
    d[k + 1] -= moved;
    inside = e[k] = c * s * gap + (c - s) * (c + s) * e[k];
    if (k + 1 < last) {
      outside = s * e[k + 1];
      e[k + 1] *= c;
    }
    rotate(t->n, t->vectors + t->n * k, t->vectors + t->n * (k + 1), c, s);
  }
}

/* The matrix has been scaled so that its largest entry is 1. */
static bool splits_above(const Tridiagonal *t, size_t row) {
  const double scale = 1 + fabs(t->diagonal[row - 1]) + fabs(t->diagonal[row]);
  return fabs(t->below[row - 1]) <= DBL_EPSILON * scale;
}

static bool diagonalize(const Tridiagonal *t) {
  for (size_t last = t->n - 1, steps = 0; last > 0;) {
    size_t first = last;
    while (first > 0 && !splits_above(t, first)) {
      first--;
    }
    if (first == last) {
      last--;
    } else if (steps++ < STEPS_PER_VALUE * t->n) {
      qr_step(t, first, last);
    } else {
      return false;
    }
  }
  return true;
}

static void sort_values(const Tridiagonal *t) {
  for (size_t j = 0; j < t->n; j++) {
    size_t smallest = j;
    for (size_t k = j + 1; k < t->n; k++) {
      smallest = t->diagonal[k] < t->diagonal[smallest] ? k : smallest;
    }
    if (smallest > j) {
      const double kept = t->diagonal[j];
      t->diagonal[j] = t->diagonal[smallest];
      t->diagonal[smallest] = kept;
      rotate(t->n, t->vectors + t->n * j, t->vectors + t->n * smallest, 0, 1);
    }
  }
}

bool symmetric_eigen(size_t n, double *matrix, double *values, double *work) {
  const Tridiagonal t = {n, values, work + n * n, matrix};
  double largest = DBL_MIN;
  if (n == 0) {
    return true;
  }
  for (size_t j = 0; j < n; j++) {
    for (size_t i = j; i < n; i++) {
      largest = fmax(largest, fabs(matrix[i + n * j]));
    }
  }
  for (size_t j = 0; j < n; j++) {
    for (size_t i = j; i < n; i++) {
      work[i + n * j] = work[j + n * i] = matrix[i + n * j] / largest;
    }
  }
  tridiagonalize(&t, work);
  if (!diagonalize(&t)) {
    return false;
  }
  sort_values(&t);
  for (size_t j = 0; j < n; j++) {
    values[j] *= largest;
  }
  return true;
}
