/* Sums by lot. A lot is what the design assigns as one: a row of the assignments. */
#ifndef SPILLGMM_LOTS_H
#define SPILLGMM_LOTS_H

#include "exposure.h"

/* For each lot, the sum over sites of a loading times the weight that the site's exposure gives to
 * that lot. `loadings` is sites x n_loadings x the kernel's columns, and `out`, which must be
 * zeroed, is lots x n_loadings x columns. Main thread only. */
void lots_weights(Host *host, const Assignments *w, const Field *exposure, const double *loadings,
                  size_t n_loadings, double *out);

/* D[c, d] is the sum, over the sites whose own source is in lot c, of the site's weight times the
 * weight that its exposure gives to lot d. Sources in the site's own cluster do not count. */
typedef struct {
  const Assignments *w;
  const Field *exposure;     /* a kernel of one column, whose sites have their own sources */
  const int *source_cluster; /* of each source */
  const int *site_start;     /* lot c holds sites[site_start[c]] up to site_start[c + 1] */
  const int *sites;
  const double *weights; /* of each site */
  const double *mean;    /* each lot's mean over assignments */
} Lots;

/* Under each assignment, the sum over ordered pairs of D[c, d] D[d, c] times both lots' treatments
 * less their means. `out` holds w->count. Main thread only. The result does not depend on the
 * number of threads. */
void lots_mutual(Host *host, const Lots *lots, double *out);

#endif
