/* How far away the weight of a kernel's columns lies, over all sites. */
#ifndef SPILLGMM_ARRIVAL_H
#define SPILLGMM_ARRIVAL_H

#include "exposure.h"

/* The bins are even in the square root of distance, out to `reach`, and so finer near 0. */
typedef struct {
  const Assignments *w;
  const Field *field; /* a kernel without lower edges */
  const double *mass; /* each site's weight */
  double reach;
  size_t n_bins;
} Arrivals;

/* Adds each column's weight in each bin to `weights`, bins x columns, and writes the largest
 * `distance` of a pair in each bin. Both must be zeroed. Main thread only. The result does not
 * depend on the number of threads. */
void arrivals_sum(Host *host, const Arrivals *job, double *weights, double *distance);

#endif
