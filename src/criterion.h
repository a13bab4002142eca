/* The pass for any moments, with their quadratic form or the largest of them. */
#ifndef SPILLGMM_CRITERION_H
#define SPILLGMM_CRITERION_H

#include "pass.h"

/* Each array ends in the dimensions outcomes x points. */
typedef struct {
  double *statistic, *p_value;
  int *df;
  double *moments, *raw;                                 /* moments */
  double *sigma, *within, *observed_within, *directions; /* moments x moments */
  double *site_scores;                                   /* observed: sites x moments; or NULL */
  double *cluster_scores; /* assignments x clusters x moments, zeroed; or NULL */
} PassResult;

/* Main thread only. The result does not depend on the number of threads. */
void criterion_pass(Host *host, const Pass *pass, const PassResult *result);

#endif
