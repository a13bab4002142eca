/* Step 2 of the method: weighted regressions across units, with fixed effects absorbed. */
#ifndef SPILLGMM_ADJUST_H
#define SPILLGMM_ADJUST_H

#include "linalg.h"
#include "terms.h"

typedef struct {
  const int *level; /* of each unit */
  size_t n_levels;
} Factor;

/* What is held fixed. Every column below is multiplied by `root`. */
typedef struct {
  size_t n_units;
  const double *root;    /* square roots of the positive weights */
  const Factor *factors; /* the first is removed exactly, so it should be the largest */
  size_t n_factors;
  const double *basis; /* n_units x n_basis, orthogonal to each other and to the factors */
  size_t n_basis;
} Controls;

/* The rest runs on the main thread only. */

/* Writes the residuals of n_columns columns to `out`. If `kept` is not NULL, each column is also
 * swept of the earlier ones, and flagged there unless they explain it. */
void controls_remove(Host *host, const Controls *controls, const double *columns, size_t n_columns,
                     double *out, int *kept);

typedef struct {
  size_t n_sites, n_points, n_columns;
  const int *site;        /* of each unit */
  const double *outcomes; /* n_units x n_columns, from controls_remove() */
  Terms terms;            /* those that involve the exposure or its mean, the last two variables */
  const double *held;     /* sites x the other variables, as observed */
  const double *observed; /* the exposure, sites x points */
  const double *expected; /* its mean over assignments, sites x points */
  double *weighted;       /* out: weight times residual summed by site, sites x columns x points */
  int *exact;             /* out: nothing was left of the outcome, columns x points */
} Adjustment;

void adjust_outcomes(Host *host, const Controls *controls, const Adjustment *job);

#endif
