/* Steps 4 to 6 of the method: from sums of scores to a statistic and its rank. */
#ifndef SPILLGMM_STUDENTIZE_H
#define SPILLGMM_STUDENTIZE_H

#include "assignment.h"

/* The second moments at one grid point. Matrices are n x n. */
typedef struct {
  size_t n;
  const double *sigma;  /* mean over assignments of m m' */
  const double *within; /* mean over assignments of V */
  const double *raw;    /* the sites' mean squared scores before the projection, summed */
  const double *span;   /* if not NULL, only these n x span_df directions are used */
  size_t span_df;
} Spread;

/* Returns df. Writes the n x df directions in which sigma is the identity, and the df x df
 * between-cluster part K. `work` holds whitening_work_length(n). Main thread only. */
size_t whiten(const Spread *spread, double *directions, double *between, double *work);
size_t whitening_work_length(size_t n);

/* Sums over clusters under each assignment, interleaved, with the factors w->root left in. */
typedef struct {
  const Assignments *w;
  const double *sums, *products;
} Totals;

typedef struct {
  double statistic, p_value;
  size_t df;
} Ranking;

/* The quadratic form of every assignment, or of the observed one alone if `observed_within` gives
 * its V. `work` holds ranking_work_length(n). Thread-safe. */
Ranking quadratic_statistic(const Totals *totals, size_t n, size_t df, const double *directions,
                            const double *between, const double *observed_within, double *work);
size_t ranking_work_length(size_t n);

/* The largest of the moments, each studentized on its own. The products are a diagonal.
 * Thread-safe. */
Ranking largest_statistic(const Totals *totals, const Spread *spread);

/* What the ratio needs to know of f, the exposure less what the held terms explain. */
typedef struct {
  double t, spread; /* of its own moment */
  /* By moment, summed over weighted sites and assignments: the residual of psi squared, and psi
   * times f. */
  const double *left, *overlap;
} Exposed;

/* The largest gain in fit from putting one psi in the exposure's place. The products are a
 * diagonal. `work` holds ranking_work_length(n). Thread-safe. */
Ranking ratio_statistic(const Totals *totals, const Spread *spread, const Exposed *exposed,
                        double *work);

#endif
