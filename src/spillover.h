/* The sums behind the test of no spillovers. Each site's exposure is projected on the held terms,
 * over assignments, and what is left, f, is summed across sites under every assignment. */
#ifndef SPILLGMM_SPILLOVER_H
#define SPILLGMM_SPILLOVER_H

#include "terms.h"

/* A point is a column of the exposure. */
typedef struct {
  const Assignments *w;
  Variables variables;
  Terms terms;        /* in the held variables */
  const int *cluster; /* of each site, never decreasing */
  const double *mass; /* each site's total weight */
  /* sites x n_loadings x points. The first n_outcomes are weights of scores. */
  const double *loadings;
  size_t n_loadings, n_outcomes;
  /* Site s adds level_mass[k] f to level[k], for k from level_start[s] up to level_start[s + 1]. */
  const int *level_start, *level;
  const double *level_mass;
  size_t n_levels;
} Spillover;

/* Vectors of w->padded, zeroed, in which f carries the factor w->root. All end in points. */
typedef struct {
  double *sums;    /* of f: each loading, and then each level */
  double *squares; /* of the clusters' scores: each outcome */
  double *norms;   /* of mass times f^2 */
  double *raw;     /* one number for each outcome, as in PassResult */
} SpilloverSums;

/* Main thread only. The result does not depend on the number of threads. */
void spillover_sums(Host *host, const Spillover *job, SpilloverSums out);

#endif
