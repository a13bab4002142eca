/* Step 2 of the method: weighted regressions across units, with fixed effects absorbed.
 * Main thread only. */
#ifndef SPILLGMM_ADJUST_H
#define SPILLGMM_ADJUST_H

#include "absorb.h"
#include "terms.h"

/* Writes the residuals of n_columns columns to `out`. If `kept` is not NULL, each column is also
 * regressed on the earlier ones, and `kept` is 0 for a column that they explain. */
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
  int *exact;             /* out: whether the fit was exact, columns x points */
} Adjustment;

void adjust_outcomes(Host *host, const Controls *controls, const Adjustment *job);

#endif
