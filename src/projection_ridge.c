/* Ridge regression on the standardized terms, with the penalty for each design function chosen by
 * cross-validation. Assignment b is in fold b mod folds. The first term is the constant. */
#include "projection.h"

#include <math.h>
#include <string.h>

static const double PENALTIES[] = {1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1, 100};
#define N_PENALTIES (sizeof PENALTIES / sizeof PENALTIES[0])

/* Two design functions side by side, which every processor takes in one instruction. */
typedef double Pair
    __attribute__((vector_size(2 * sizeof(double)), aligned(sizeof(double)), may_alias));

/* A "gram" holds the products of the k terms with themselves, and then a row for each term: its
 * products with psi, in `pairs`. */
typedef struct {
  size_t k, n_psi, pairs, size;
  const int *penalized;
  double *folds, *total, *system, *error;
  double *folded; /* the terms: see sort_by_fold() */
} Ridge;

static size_t fold_length(const Projection *projection) {
  return padded_length(divide_up(projection->w->count, projection->folds));
}

size_t ridge_folded_length(const Projection *projection) {
  return projection->folds * fold_length(projection);
}

static Ridge ridge_in(const Projection *projection, double *scratch) {
  const size_t k = projection->terms.count, pairs = divide_up(projection->n_psi, 2);
  Ridge ridge = {.k = k,
                 .n_psi = projection->n_psi,
                 .pairs = pairs,
                 .size = k * (k + 2 * pairs),
                 .penalized = projection->penalized,
                 .folded = scratch};
  ridge.folds = ridge.folded + k * ridge_folded_length(projection);
  ridge.total = ridge.folds + projection->folds * ridge.size;
  ridge.system = ridge.total + ridge.size;
  ridge.error = ridge.system + ridge.size;
  return ridge;
}

size_t ridge_scratch_length(const Projection *projection) {
  const size_t k = projection->terms.count, width = projection->n_psi + 1;
  return k * ridge_folded_length(projection) + (projection->folds + 2) * k * (k + width) +
         N_PENALTIES * width;
}

static Pair *row_of(const Ridge *ridge, double *gram, size_t term) {
  return (Pair *)(gram + ridge->k * ridge->k) + ridge->pairs * term;
}

/* Centres and scales the terms into work->columns. One that does not vary becomes 0. */
static void standardize(const Projection *projection, const Site *site, ProjectionWork *work) {
  const Assignments *w = projection->w;
  Basis constant = site->basis;
  constant.count = 0;
  for (size_t term = 0; term < projection->terms.count; term++) {
    double *column = work->columns + term * w->padded, before, after;
    term_fill(work->kernels, w->padded, &projection->terms, term, site->values, w->root, column);
    work->inputs[term] = column;
    if (term == 0) {
      basis_add(&constant, column, 0);
      continue;
    }
    basis_remove(&constant, column, &before, &after);
    const double deviation = after > EXPLAINED * before ? sqrt(after / w->mass) : INFINITY;
    work->kernels->divide(w->padded, column, deviation, column);
  }
}

/* Each fold's assignments in one run, so that its products read no others. */
static void sort_by_fold(const Projection *projection, const double *const *x, size_t count,
                         double *out) {
  const size_t length = fold_length(projection), folds = projection->folds;
  for (size_t run = 0; run < count * folds; run++, out += length) {
    const double *from = x[run / folds];
    size_t at = 0;
    for (size_t b = run % folds; b < projection->w->count; b += folds) {
      out[at++] = from[b];
    }
    memset(out + at, 0, (length - at) * sizeof(double));
  }
}

static void sum_folds(const Projection *projection, Site *site, ProjectionWork *work,
                      const Ridge *ridge) {
  const size_t k = ridge->k, length = fold_length(projection), step = projection->folds * length;
  const double **terms = work->inputs + k, **psi = terms + k;
  sort_by_fold(projection, work->inputs, k, ridge->folded);
  if (!site->psi_known) {
    sort_by_fold(projection, site->psi, ridge->n_psi, site->folded);
  }
  memset(ridge->folds, 0, (projection->folds + 1) * ridge->size * sizeof(double));
  for (size_t fold = 0; fold < projection->folds; fold++) {
    double *gram = ridge->folds + fold * ridge->size;
    for (size_t i = 0; i < k + ridge->n_psi; i++) {
      terms[i] = (i < k ? ridge->folded + i * step : site->folded + (i - k) * step) + fold * length;
    }
    work->kernels->cross(length, terms, k, terms, k, gram);
    work->kernels->cross(length, psi, ridge->n_psi, terms, k, work->cross);
    for (size_t term = 0; term < k; term++) {
      memcpy(row_of(ridge, gram, term), work->cross + ridge->n_psi * term,
             ridge->n_psi * sizeof(double));
    }
    for (size_t i = 0; i < ridge->size; i++) {
      ridge->total[i] += gram[i];
    }
  }
}

/* One row of a triangular solve: it loses by[step * j] times each row j from `first` up to `last`,
 * and is divided by its pivot. */
static inline void solve_row(const Ridge *ridge, size_t row, const double *by, size_t step,
                             size_t first, size_t last) {
  const size_t pairs = ridge->pairs;
  const double pivot = by[step * row], inverse = pivot > 0 ? 1 / pivot : 0;
  Pair *rows = row_of(ridge, ridge->system, 0);
  for (size_t m = 0; m < pairs; m++) {
    Pair x = rows[m + pairs * row];
    for (size_t j = first; j < last; j++) {
      x -= by[step * j] * rows[m + pairs * j];
    }
    rows[m + pairs * row] = x * inverse;
  }
}

/* Fits on everything but the gram `held_out`. The rows of ridge->system become the coefficients. */
static void fit(const Ridge *ridge, const double *held_out, double penalty) {
  const size_t k = ridge->k;
  double *system = ridge->system;
  memcpy(system, ridge->total, ridge->size * sizeof(double));
  for (size_t i = 0; held_out && i < ridge->size; i++) {
    system[i] -= held_out[i];
  }
  for (size_t term = 1; term < k; term++) {
    system[term + k * term] += ridge->penalized[term] ? penalty * system[0] : 0;
  }
  cholesky(k, system);
  for (size_t i = 0; i < k; i++) {
    solve_row(ridge, i, system + i, k, 0, i);
  }
  for (size_t i = k; i-- > 0;) {
    solve_row(ridge, i, system + k * i, 1, i + 1, k);
  }
}

/* Adds the held-out sums of squares, less a part that is the same for every penalty. */
static void add_errors(const Ridge *ridge, double *gram, Pair *error) {
  const size_t k = ridge->k, pairs = ridge->pairs;
  const Pair *coef = row_of(ridge, ridge->system, 0), *with_psi = row_of(ridge, gram, 0);
  for (size_t i = 0; i < k; i++) {
    for (size_t m = 0; m < pairs; m++) {
      Pair fitted = gram[i + k * i] / 2 * coef[m + pairs * i];
      for (size_t j = 0; j < i; j++) {
        fitted += gram[j + k * i] * coef[m + pairs * j];
      }
      error[m] += 2 * coef[m + pairs * i] * (fitted - with_psi[m + pairs * i]);
    }
  }
}

static size_t best_penalty(const Ridge *ridge, size_t m) {
  const double *error = ridge->error + m;
  const size_t width = 2 * ridge->pairs;
  size_t best = 0;
  for (size_t p = 1; p < N_PENALTIES; p++) {
    /* The margin keeps rounding from choosing among penalties that predict alike. */
    best = error[width * p] < error[width * best] - 1e-10 * fabs(error[width * best]) ? p : best;
  }
  return best;
}

void project_ridge(const Projection *projection, Site *site, ProjectionWork *work) {
  const Ridge ridge = ridge_in(projection, work->grams);
  standardize(projection, site, work);
  sum_folds(projection, site, work, &ridge);

  memset(ridge.error, 0, N_PENALTIES * ridge.pairs * sizeof(Pair));
  for (size_t p = 0; p < N_PENALTIES; p++) {
    for (size_t fold = 0; fold < projection->folds; fold++) {
      double *gram = ridge.folds + fold * ridge.size;
      fit(&ridge, gram, PENALTIES[p]);
      add_errors(&ridge, gram, (Pair *)ridge.error + ridge.pairs * p);
    }
  }
  for (size_t m = 0, fitted = N_PENALTIES; m < ridge.n_psi; m++) {
    const size_t best = best_penalty(&ridge, m);
    if (best != fitted) {
      fit(&ridge, NULL, PENALTIES[best]);
      fitted = best;
    }
    for (size_t term = 0; term < ridge.k; term++) {
      work->coef[term + ridge.k * m] = -((const double *)row_of(&ridge, ridge.system, term))[m];
    }
  }
  store_combination(projection, site, work, work->inputs, ridge.k);
}
