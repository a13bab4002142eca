/* Ridge regression on the standardized terms, with the penalty for each design function chosen by
 * cross-validation. Assignment b is in fold b mod folds. The first term is the constant. */
#include "projection_kinds.h"

#include <math.h>
#include <string.h>

static const double PENALTIES[] = {1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1, 100};
#define N_PENALTIES (sizeof PENALTIES / sizeof PENALTIES[0])

/* A larger penalty must cut the error by this share, so that rounding does not choose between two
 * that predict alike. */
#define SAME_ERROR 1e-10

/* A cross-validation is reused while the root mean square change in the standardized terms, times
 * LEAD_SENSITIVITY, is below both site->lead and LARGEST_LEAD. The first is a generous allowance
 * for how fast a lead moves with the terms, and the second confines reuse to small steps. */
#define LEAD_SENSITIVITY 50
#define LARGEST_LEAD 0.01

/* Two design functions side by side, which fit one vector register on every processor. */
typedef double Pair
    __attribute__((vector_size(2 * sizeof(double)), aligned(sizeof(double)), may_alias));

/* A "gram" holds the products of the k terms with themselves, and then a row for each term: its
 * products with psi, in `pairs`. */
typedef struct {
  size_t k, n_psi, pairs, size;
  const int *penalized;
  double *folds, *total, *system;
  double *error;  /* psi within penalties within folds */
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
         projection->folds * N_PENALTIES * width;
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

static void fill_gram(const Ridge *ridge, ProjectionWork *work, size_t length,
                      const double *const *terms, const double *const *psi, double *gram) {
  work->kernels->cross(length, terms, ridge->k, terms, ridge->k, gram);
  work->kernels->cross(length, psi, ridge->n_psi, terms, ridge->k, work->cross);
  for (size_t term = 0; term < ridge->k; term++) {
    memcpy(row_of(ridge, gram, term), work->cross + ridge->n_psi * term,
           ridge->n_psi * sizeof(double));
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
    fill_gram(ridge, work, length, terms, psi, gram);
    for (size_t i = 0; i < ridge->size; i++) {
      ridge->total[i] += gram[i];
    }
  }
}

/* One row of a triangular solve: subtracts by[step * j] times each row j from `first` up to `last`,
 * and divides by the pivot. */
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

/* Fits on all folds but the one whose gram is `left_out`, if any. The rows of ridge->system become
 * the coefficients. */
static void fit(const Ridge *ridge, const double *left_out, double penalty) {
  const size_t k = ridge->k;
  double *system = ridge->system;
  memcpy(system, ridge->total, ridge->size * sizeof(double));
  for (size_t i = 0; left_out && i < ridge->size; i++) {
    system[i] -= left_out[i];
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

/* Adds the sums of squared errors in the fold left out, less a part that is the same for every
 * penalty. */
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

/* The penalty with the least error for psi m. Lowers `lead` to the smallest margin between two
 * penalties that it compares, as a share of the sum over folds of their absolute differences. */
static size_t best_penalty(const Ridge *ridge, size_t folds, size_t m, double *lead) {
  const size_t width = 2 * ridge->pairs;
  size_t best = 0;
  for (size_t p = 1; p < N_PENALTIES; p++) {
    double so_far = 0, candidate = 0, spread = 0;
    for (size_t fold = 0; fold < folds; fold++) {
      const double *error = ridge->error + m + width * N_PENALTIES * fold;
      so_far += error[width * best];
      candidate += error[width * p];
      spread += fabs(error[width * best] - error[width * p]);
    }
    const double gain = so_far - SAME_ERROR * fabs(so_far) - candidate;
    if (fabs(gain) < *lead * spread) {
      *lead = fabs(gain) / spread;
    }
    best = gain > 0 ? p : best;
  }
  return best;
}

static void choose_penalties(const Projection *projection, Site *site, ProjectionWork *work,
                             const Ridge *ridge) {
  sum_folds(projection, site, work, ridge);
  memset(ridge->error, 0, projection->folds * N_PENALTIES * ridge->pairs * sizeof(Pair));
  for (size_t fold = 0; fold < projection->folds; fold++) {
    double *gram = ridge->folds + fold * ridge->size;
    for (size_t p = 0; p < N_PENALTIES; p++) {
      fit(ridge, gram, PENALTIES[p]);
      add_errors(ridge, gram, (Pair *)ridge->error + ridge->pairs * (p + N_PENALTIES * fold));
    }
  }
  site->lead = 1;
  for (size_t m = 0; m < ridge->n_psi; m++) {
    site->penalty[m] = best_penalty(ridge, projection->folds, m, &site->lead);
  }
}

/* Whether the `moving` terms are too near the last validated ones to change any choice. The points
 * of a numerical derivative mostly are, and cross-validation is most of the cost. */
static bool same_penalties(const Projection *projection, const Site *site,
                           const ProjectionWork *work, const double *moving, size_t length) {
  if (!site->held_known || !site->psi_known) {
    return false;
  }
  const double *both[] = {moving, site->validated};
  double products[4];
  work->kernels->cross(length, both, 2, both, 2, products);
  const double squares = fabs(products[0] + products[3] - 2 * products[1]) / projection->w->mass;
  return LEAD_SENSITIVITY * sqrt(squares) < fmin(site->lead, LARGEST_LEAD);
}

/* The coefficients of the design functions whose penalty is the p-th, into work->coef. */
static void fit_penalty(const Ridge *ridge, const Site *site, size_t p, ProjectionWork *work) {
  bool fitted = false;
  for (size_t m = 0; m < ridge->n_psi; m++) {
    if (site->penalty[m] != p) {
      continue;
    }
    if (!fitted) {
      fit(ridge, NULL, PENALTIES[p]);
      fitted = true;
    }
    for (size_t term = 0; term < ridge->k; term++) {
      work->coef[term + ridge->k * m] = -((const double *)row_of(ridge, ridge->system, term))[m];
    }
  }
}

void project_ridge(const Projection *projection, Site *site, ProjectionWork *work) {
  const Ridge ridge = ridge_in(projection, work->grams);
  const size_t n = projection->w->padded, length = (ridge.k - projection->n_held) * n;
  const double *moving = work->columns + projection->n_held * n;
  standardize(projection, site, work);
  if (same_penalties(projection, site, work, moving, length)) {
    fill_gram(&ridge, work, n, work->inputs, site->psi, ridge.total);
  } else {
    choose_penalties(projection, site, work, &ridge);
    memcpy(site->validated, moving, length * sizeof(double));
    site->held_known = true;
  }
  for (size_t p = 0; p < N_PENALTIES; p++) {
    fit_penalty(&ridge, site, p, work);
  }
  store_combination(projection, site, work, work->inputs, ridge.k);
}
