#include "studentize.h"

#include "blas.h"
#include "linalg.h"
#include <math.h>
#include <string.h>

/* A direction with less than this share of the largest variance is collinear with the rest. */
#define SMALL_EIGENVALUE 1e-9
/* A pivot of K + V below this share of its trace is what rounding leaves of 0. */
#define SMALL_PIVOT 1e-11

size_t whitening_work_length(size_t n) { return 4 * n * n + n + eigen_work_length(n); }

static bool varies(const Spread *spread, size_t j) {
  return is_live(spread->sigma[j + spread->n * j], spread->raw[j]);
}

/* LAPACK promises nothing for other numbers. */
static bool is_finite(size_t count, const double *x) {
  bool finite = true;
  for (size_t i = 0; i < count; i++) {
    finite &= isfinite(x[i]) != 0;
  }
  return finite;
}

/* out = outer' middle outer, where outer is n x columns. */
static void congruence(size_t n, size_t columns, const double *outer, const double *middle,
                       double *half, double *out) {
  matrix_product("NN", n, n, columns, middle, outer, half);
  matrix_product("TN", columns, n, columns, outer, half, out);
}

/* The directions to start from, scaled so that sigma becomes a correlation matrix. */
static size_t starting_directions(const Spread *spread, double *start) {
  const size_t n = spread->n;
  if (spread->span) {
    memcpy(start, spread->span, n * spread->span_df * sizeof(double));
    return spread->span_df;
  }
  size_t count = 0;
  memset(start, 0, n * n * sizeof(double));
  for (size_t j = 0; j < n; j++) {
    if (varies(spread, j)) {
      start[j + n * count++] = 1 / sqrt(spread->sigma[j + n * j]);
    }
  }
  return count;
}

/* Returns false if LAPACK fails. */
static bool find_directions(const Spread *spread, size_t *df, double *directions, double *work) {
  const size_t n = spread->n;
  double *start = work, *half = start + n * n, *vectors = half + n * n, *kept = vectors + n * n;
  double *values = kept + n * n;
  const size_t count = starting_directions(spread, start);
  congruence(n, count, start, spread->sigma, half, vectors);
  if (!is_finite(count * count, vectors) || !symmetric_eigen(count, vectors, values, values + n)) {
    return false;
  }
  *df = 0;
  for (size_t k = count; k-- > 0 && values[k] > SMALL_EIGENVALUE * values[count - 1]; ++*df) {
    for (size_t i = 0; i < count; i++) {
      kept[i + count * *df] = vectors[i + count * k] / sqrt(values[k]);
    }
  }
  memset(directions, 0, n * n * sizeof(double));
  matrix_product("NN", n, count, *df, start, kept, directions);
  return true;
}

static bool find_between(const Spread *spread, size_t df, const double *directions, double *between,
                         double *work) {
  const size_t n = spread->n;
  double *half = work, *vectors = half + n * n, *values = vectors + n * n;
  congruence(n, df, directions, spread->within, half, vectors);
  if (!is_finite(df * df, vectors) || !symmetric_eigen(df, vectors, values, values + n)) {
    return false;
  }
  for (size_t k = 0; k < df; k++) {
    for (size_t i = 0; i < df; i++) {
      vectors[i + df * k] *= sqrt(fmax(1 - values[k], 0));
    }
  }
  matrix_product("NT", df, df, df, vectors, vectors, between);
  return true;
}

size_t whiten(const Spread *spread, double *directions, double *between, double *work) {
  const size_t n = spread->n;
  size_t df = 0;
  const int threads = blas_begin();
  const bool found = is_finite(n * n, spread->sigma) && is_finite(n * n, spread->within) &&
                     find_directions(spread, &df, directions, work) &&
                     find_between(spread, df, directions, between, work);
  blas_end(threads);
  if (!found) {
    host_fail("numbers", "the covariance of the moments");
  }
  return df;
}

Form *forms_new(Host *host, size_t count, size_t n) {
  const size_t length = 2 * n * (n + 1);
  Form *forms = HOST_ARRAY(host, count, Form);
  size_t *moments = HOST_ARRAY(host, count * n, size_t);
  double *numbers = HOST_ARRAY(host, count * length, double);
  for (size_t k = 0; k < count; k++, numbers += length) {
    forms[k] = (Form){.n = n,
                      .moments = moments + k * n,
                      .directions = numbers,
                      .between = numbers + n * n,
                      .variance = numbers + 2 * n * n,
                      .unexplained = numbers + 2 * n * n + n};
  }
  return forms;
}

static void subtract_column(double *matrix, size_t rows, size_t column, size_t other,
                            double times) {
  for (size_t i = 0; i < rows; i++) {
    matrix[i + rows * column] -= times * matrix[i + rows * other];
  }
}

/* One step of Gauss-Jordan elimination: direction k takes for its own the moment that it weighs
 * most, in standard deviations, and the others drop it. `change` undergoes the same steps. */
static void claim_moment(Form *form, size_t k, const double *deviation, double *change) {
  const size_t n = form->n;
  const double *direction = form->directions + n * k;
  size_t own = 0;
  for (size_t j = 1; j < n; j++) {
    own = fabs(direction[j]) * deviation[j] > fabs(direction[own]) * deviation[own] ? j : own;
  }
  form->moments[k] = own;
  for (size_t other = 0; other < form->df; other++) {
    if (other != k) {
      const double times = form->directions[own + n * other] / direction[own];
      subtract_column(form->directions, n, other, k, times);
      subtract_column(change, form->df, other, k, times);
      form->directions[own + n * other] = 0;
    }
  }
}

static void swap_columns(double *matrix, size_t rows, size_t a, size_t b) {
  for (size_t i = 0; i < rows; i++) {
    const double kept = matrix[i + rows * a];
    matrix[i + rows * a] = matrix[i + rows * b];
    matrix[i + rows * b] = kept;
  }
}

/* Puts the directions in the order of their own moments, so that V is read as it is stored. */
static void sort_directions(Form *form, double *change) {
  size_t *moments = form->moments;
  for (size_t k = 0; k < form->df; k++) {
    size_t first = k;
    for (size_t other = k + 1; other < form->df; other++) {
      first = moments[other] < moments[first] ? other : first;
    }
    const size_t own = moments[first];
    moments[first] = moments[k];
    moments[k] = own;
    swap_columns(form->directions, form->n, k, first);
    swap_columns(change, form->df, k, first);
  }
}

static bool is_shared(const Form *form, size_t moment) {
  bool weighed = false;
  for (size_t k = 0; k < form->df; k++) {
    if (form->moments[k] == moment) {
      return false;
    }
    weighed |= form->directions[moment + form->n * k] != 0;
  }
  return weighed;
}

void form_fill(Form *form, const Spread *spread, size_t df, const double *directions,
               const double *between, double *work) {
  const size_t n = form->n;
  double *change = work, *half = change + n * n, *sigma = half + n * n, *deviation = sigma + n * n;
  form->df = df;
  memcpy(form->directions, directions, n * df * sizeof(double));
  memset(change, 0, df * df * sizeof(double));
  for (size_t k = 0; k < df; k++) {
    change[k + df * k] = 1;
  }
  for (size_t j = 0; j < n; j++) {
    deviation[j] = sqrt(spread->sigma[j + n * j]);
  }
  for (size_t k = 0; k < df; k++) {
    claim_moment(form, k, deviation, change);
  }
  sort_directions(form, change);
  form->n_shared = 0;
  for (size_t j = 0; j < n; j++) {
    if (is_shared(form, j)) {
      form->moments[df + form->n_shared++] = j;
    }
  }
  const int threads = blas_begin();
  congruence(df, df, change, between, half, form->between);
  matrix_product("TN", df, df, df, change, change, sigma);
  blas_end(threads);
  for (size_t k = 0; k < df; k++) {
    form->variance[k] = sigma[k + df * k];
  }
  cholesky(df, sigma);
  for (size_t k = 0; k < df; k++) {
    form->unexplained[k] = sigma[k + df * k] * sigma[k + df * k];
  }
}

/* One number for each assignment of a block. Loops over it compile to vector instructions. */
typedef struct {
  double of[BLOCK];
} Lanes;

static inline void add_multiple(Lanes *restrict to, double by, const Lanes *restrict x) {
  for (size_t b = 0; b < BLOCK; b++) {
    to->of[b] += by * x->of[b];
  }
}

static size_t lower(size_t i, size_t j) {
  return i >= j ? i * (i + 1) / 2 + j : j * (j + 1) / 2 + i;
}

size_t ranking_work_length(size_t n) { return (lower(n + 1, 0) + lower(n, 0) + 2 * n) * BLOCK; }

typedef struct {
  Lanes *matrix;        /* K + V as a lower triangle by rows, with the moments as one more row */
  Lanes *row, *inverse; /* n of each */
} System;

/* Direction k times a vector that has an entry for each moment. */
static inline Lanes along(const Form *form, size_t k, const Lanes *x) {
  const double *direction = form->directions + form->n * k;
  Lanes total = {{0}};
  add_multiple(&total, direction[form->moments[k]], x + form->moments[k]);
  for (size_t s = form->df; s < form->df + form->n_shared; s++) {
    add_multiple(&total, direction[form->moments[s]], x + form->moments[s]);
  }
  return total;
}

/* Direction k times the column of V that belongs to a moment. */
static inline Lanes along_column(const Form *form, size_t k, const Lanes *products, size_t moment) {
  const double *direction = form->directions + form->n * k;
  Lanes total = {{0}};
  add_multiple(&total, direction[form->moments[k]], products + lower(form->moments[k], moment));
  for (size_t s = form->df; s < form->df + form->n_shared; s++) {
    add_multiple(&total, direction[form->moments[s]], products + lower(form->moments[s], moment));
  }
  return total;
}

static void build_system(const Form *form, const System *system, const Lanes *sums,
                         const Lanes *products, const Lanes *weight) {
  const size_t df = form->df, *moments = form->moments;
  for (size_t i = 0; i < df; i++) {
    for (size_t s = df; s < df + form->n_shared; s++) {
      system->row[moments[s]] = along_column(form, i, products, moments[s]);
    }
    for (size_t j = 0; j <= i; j++) {
      system->row[moments[j]] = along_column(form, i, products, moments[j]);
      Lanes entry = along(form, j, system->row);
      add_multiple(&entry, form->between[j + df * i], weight);
      system->matrix[lower(i, j)] = entry;
    }
    system->matrix[lower(df, i)] = along(form, i, sums);
  }
  system->matrix[lower(df, df)] = (Lanes){{0}};
}

/* m' (K + V)^+ m by symmetric elimination, a column at a time. m is a sum of the scores that make
 * V, so it lies in the range of K + V, and skipping a zero pivot gives what the pseudo-inverse
 * would. Pivots are judged as if sigma were the identity. */
static Lanes solve_system(const Kernels *kernels, const Form *form, const System *system,
                          const Lanes *weight) {
  const size_t df = form->df;
  Lanes *matrix = system->matrix, negligible = {{0}}, statistic = {{0}};
  add_multiple(&negligible, NO_VARIANCE, weight);
  for (size_t j = 0; j < df; j++) {
    add_multiple(&negligible, SMALL_PIVOT / form->variance[j], matrix + lower(j, j));
  }
  for (size_t j = 0; j <= df; j++) {
    kernels->multiply(j * BLOCK, matrix[lower(j, 0)].of, system->inverse->of, system->row->of);
    for (size_t i = j; i <= df; i++) {
      kernels->subtract_products(j, matrix[lower(i, 0)].of, system->row->of,
                                 matrix[lower(i, j)].of);
    }
    for (size_t b = 0; j < df && b < BLOCK; b++) {
      const double pivot = matrix[lower(j, j)].of[b];
      system->inverse[j].of[b] = pivot > negligible.of[b] * form->unexplained[j] ? 1 / pivot : 0;
    }
  }
  add_multiple(&statistic, -1, matrix + lower(df, df));
  return statistic;
}

Ranking quadratic_statistic(const Kernels *kernels, const Totals *totals, const Form *form,
                            const double *observed_within, double *work) {
  const Assignments *w = totals->w;
  const size_t n = form->n;
  Lanes *lanes = (Lanes *)work, *own_products = lanes + 2 * n + lower(n + 1, 0);
  const System system = {lanes + 2 * n, lanes, lanes + n};
  const Lanes *sums = (const Lanes *)totals->sums, *products = (const Lanes *)totals->products;
  const size_t count = observed_within ? 1 : w->count;
  if (observed_within) {
    for (size_t i = 0; i < n; i++) {
      for (size_t j = 0; j <= i; j++) {
        own_products[lower(i, j)] = (Lanes){{observed_within[i + n * j] * w->root[0] * w->root[0]}};
      }
    }
    products = own_products;
  }
  Ranking ranking = {0, 0, form->df};
  for (size_t first = 0; first < count; first += BLOCK) {
    Lanes weight;
    kernels->multiply(BLOCK, w->root + first, w->root + first, weight.of);
    build_system(form, &system, sums + first / BLOCK * n, products + first / BLOCK * lower(n, 0),
                 &weight);
    const Lanes statistic = solve_system(kernels, form, &system, &weight);
    for (size_t b = first; b < least(count, first + BLOCK); b++) {
      count_assignment(&ranking, w, b, statistic.of[b - first], TIE);
    }
  }
  ranking.p_value = observed_within ? NAN : ranking.p_value / w->mass;
  return ranking;
}

/* Moment j under assignment b, studentized on its own. */
static double standardized(const Totals *totals, const Spread *spread, size_t j, size_t b) {
  const size_t n = spread->n;
  const size_t at = interleaved(b, j, n);
  const Single moment = {spread->sigma[j + n * j], spread->within[j + n * j]};
  return standardize_single(moment, totals->sums[at], totals->products[at], totals->w->root[b]);
}

Ranking largest_statistic(const Totals *totals, const Spread *spread) {
  const Assignments *w = totals->w;
  Ranking ranking = {0, 0, 0};
  for (size_t b = 0; b < w->count; b++) {
    double largest = 0;
    for (size_t j = 0; j < spread->n; j++) {
      if (varies(spread, j)) {
        const double size = fabs(standardized(totals, spread, j, b));
        largest = size > largest ? size : largest;
        ranking.df += b == 0;
      }
    }
    count_assignment(&ranking, w, b, largest, TIE);
  }
  ranking.p_value /= w->mass;
  return ranking;
}
