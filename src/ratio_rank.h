/* The likelihood ratio: the largest gain in fit from putting one psi in the exposure's place.
 * Below, f is the residual of the exposure on the held terms. */
#ifndef SPILLGMM_RATIO_RANK_H
#define SPILLGMM_RATIO_RANK_H

#include "pass.h"

/* A pass has two weights: the outcome's residual with the exposure, and without it. */
enum { WEIGHT_FULL, WEIGHT_BASE };

/* The projection is least squares, and its first moving term is the exposure itself. */
typedef struct {
  const Pass *pass;
  const double *mass;         /* each site's total weight */
  const Precision *precision; /* of the scores. The terms are always made orthogonal in doubles */
} Ratio;

/* Each array is outcomes x points. */
typedef struct {
  double *statistic, *p_value;
  double *t;     /* of f against the base weights */
  int *df;       /* how many psi vary */
  int *doubtful; /* whether the point must be run again in doubles */
} RatioResult;

/* Sums over sites and assignments for one moment. */
typedef struct {
  double raw;     /* weight^2 psi^2 */
  double left;    /* mass times the residual of psi, squared */
  double overlap; /* mass psi f */
} Tally;

/* Adds a moment's sums, and then its clusters' squares, to the two vectors in `totals`. The moments
 * are each psi against the full weights, and then f against each weight. */
typedef Tally (*Gather)(const void *context, size_t index, double *totals);

/* Writes one `entry` of the result. `scratch` holds three vectors. Thread-safe. */
void ratio_rank(const Ratio *ratio, Gather gather, const void *context, double *scratch,
                RatioResult result, size_t entry);

#endif
