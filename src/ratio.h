/* The pass for the likelihood ratio: the largest gain in fit from putting one psi in the exposure's
 * place. Below, f is the residual of the exposure on the held terms. */
#ifndef SPILLGMM_RATIO_H
#define SPILLGMM_RATIO_H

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

/* Main thread only. The result does not depend on the number of threads. */
void ratio_pass(Host *host, const Ratio *ratio, RatioResult result);

#endif
