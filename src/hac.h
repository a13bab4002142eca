/* Kernel-weighted sums of products of scores, over the pairs of sites within a cutoff. */
#ifndef SPILLGMM_HAC_H
#define SPILLGMM_HAC_H

#include "neighbours.h"

typedef enum { HAC_UNIFORM, HAC_BARTLETT, HAC_ASKEY } HacKernel;

typedef struct {
  /* On a plane or sphere the sites are the space's sources. In a table or network they sit at
   * sources, one or more to each. */
  const Space *space;
  HacKernel kernel;
  double cutoff, reach; /* reach is the cutoff plus an allowance for rounding */
  const int *cluster;   /* pairs within a cluster are left out; or NULL */
  const double *scores; /* sites x width x n_groups */
  size_t width, n_groups;
} Hac;

/* Writes width x width x n_groups sums, and returns the number of ordered pairs that entered them.
 * Main thread only. The result does not depend on the number of threads. */
double hac_sum(Host *host, const Hac *hac, double *out);

#endif
