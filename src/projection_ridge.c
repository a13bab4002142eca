/* Ridge regression on the standardized terms, with the penalty for each design function chosen by
 * cross-validation. Assignment b is in fold b mod folds. The first term is the constant. */
#include "projection.h"

#include <math.h>
#include <string.h>

static const double PENALTIES[] = {1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1, 100};
#define N_PENALTIES (sizeof PENALTIES / sizeof PENALTIES[0])

/* A "gram" is k x (k + n_psi): the products of the k terms with themselves and then with psi. */
typedef struct {
  size_t k, n_psi, size;
  const int *penalized;
  double *folds, *total, *system, *error;
} Ridge;

size_t ridge_scratch_length(const Projection *projection) {
  const size_t k = projection->terms.count, n_psi = projection->n_psi;
  return (projection->folds + 2) * k * (k + n_psi) + N_PENALTIES * n_psi;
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

static void sum_folds(const Projection *projection, const Site *site, ProjectionWork *work,
                      const Ridge *ridge) {
  const size_t n = projection->w->padded, k = ridge->k, n_inputs = k + ridge->n_psi;
  const double **held_out = work->inputs + n_inputs;
  double *in_fold = work->columns + 2 * k * n;
  memcpy(work->inputs + k, site->psi, ridge->n_psi * sizeof(const double *));
  memset(ridge->total, 0, ridge->size * sizeof(double));
  for (size_t fold = 0; fold < projection->folds; fold++) {
    memset(in_fold, 0, n * sizeof(double));
    for (size_t b = fold; b < n; b += projection->folds) {
      in_fold[b] = 1;
    }
    for (size_t term = 0; term < k; term++) {
      double *column = work->columns + (k + term) * n;
      work->kernels->multiply(n, work->inputs[term], in_fold, column);
      held_out[term] = column;
    }
    double *gram = ridge->folds + fold * ridge->size;
    work->kernels->cross(n, held_out, k, work->inputs, n_inputs, gram);
    for (size_t i = 0; i < ridge->size; i++) {
      ridge->total[i] += gram[i];
    }
  }
}

/* Fits on everything but the gram `held_out`, and returns the k x n_psi coefficients. */
static const double *fit(const Ridge *ridge, const double *held_out, double penalty) {
  const size_t k = ridge->k;
  double *system = ridge->system;
  for (size_t i = 0; i < ridge->size; i++) {
    system[i] = ridge->total[i] - (held_out ? held_out[i] : 0);
  }
  for (size_t term = 1; term < k; term++) {
    system[term + k * term] += ridge->penalized[term] ? penalty * system[0] : 0;
  }
  cholesky(k, system);
  cholesky_solve(k, system, system + k * k, ridge->n_psi, k);
  return system + k * k;
}

/* The held-out sum of squares, less a part that is the same for every penalty. */
static double held_out_error(size_t k, const double *gram, size_t m, const double *coef) {
  double error = 0;
  for (size_t i = 0; i < k; i++) {
    double fitted = gram[i + k * i] * coef[i] / 2;
    for (size_t j = 0; j < i; j++) {
      fitted += gram[j + k * i] * coef[j];
    }
    error += 2 * coef[i] * (fitted - gram[i + k * (k + m)]);
  }
  return error;
}

static size_t best_penalty(const double *error) {
  size_t best = 0;
  for (size_t p = 1; p < N_PENALTIES; p++) {
    /* The margin keeps rounding from choosing among penalties that predict alike. */
    best = error[p] < error[best] - 1e-10 * fabs(error[best]) ? p : best;
  }
  return best;
}

void project_ridge(const Projection *projection, Site *site, ProjectionWork *work) {
  const size_t k = projection->terms.count, n_psi = projection->n_psi, size = k * (k + n_psi);
  double *rest = work->grams + projection->folds * size;
  const Ridge ridge = {k,           n_psi, size,        projection->penalized,
                       work->grams, rest,  rest + size, rest + 2 * size};
  standardize(projection, site, work);
  sum_folds(projection, site, work, &ridge);

  memset(ridge.error, 0, N_PENALTIES * n_psi * sizeof(double));
  for (size_t p = 0; p < N_PENALTIES; p++) {
    for (size_t fold = 0; fold < projection->folds; fold++) {
      const double *gram = ridge.folds + fold * size, *coef = fit(&ridge, gram, PENALTIES[p]);
      for (size_t m = 0; m < n_psi; m++) {
        ridge.error[p + N_PENALTIES * m] += held_out_error(k, gram, m, coef + k * m);
      }
    }
  }
  for (size_t p = 0; p < N_PENALTIES; p++) {
    const double *coef = NULL;
    for (size_t m = 0; m < n_psi; m++) {
      if (best_penalty(ridge.error + N_PENALTIES * m) != p) {
        continue;
      }
      coef = coef ? coef : fit(&ridge, NULL, PENALTIES[p]);
      for (size_t term = 0; term < k; term++) {
        work->coef[term + k * m] = -coef[term + k * m];
      }
    }
  }
  store_combination(projection, site, work, work->inputs, k);
}
