/* A user's units x assignments matrix, turned into a layer of a dense field. */
#ifndef SPILLGMM_LAYER_H
#define SPILLGMM_LAYER_H

#include "host.h"

/* The limit on every number that the package reads, so that sums of powers do not overflow. */
#define LARGEST_VALUE 1e30

typedef struct {
  const double *values; /* n_rows x count */
  const int *rows;      /* of each site */
  size_t n_rows, count, n_sites;
  double *out;   /* count x n_sites */
  double *range; /* 2 x n_sites: each site's least and greatest value */
  int *bad;      /* zeroed; becomes 1 for a site with a value that is missing or too large */
} Layer;

/* Main thread only. */
void layer_fill(const Host *host, Layer *layer);

#endif
