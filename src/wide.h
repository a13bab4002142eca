/* Each assignment's V, the sum over clusters of the products of their scores, by BLAS. This is for
 * many moments, whose products outgrow the caches and are too slow to add tile by tile. The workers
 * store the scores of one batch of clusters while the main thread multiplies those of the last. */
#ifndef SPILLGMM_WIDE_H
#define SPILLGMM_WIDE_H

#include "pass.h"

/* An item is an outcome at a point of the chunk in progress. */
typedef struct {
  size_t n, padded, n_clusters;
  size_t batch_size; /* in clusters */
  size_t chunk_size; /* the most points that there is room for */
  double *scores;    /* moments x assignments x two batches x items */
  double *products;  /* a triangle for each assignment x items */
  double *scratch;   /* a block of triangles for each thread */
} Wide;

/* NULL if the pass is better left to our kernels, or there is no room. Main thread only. */
const Wide *wide_new(Host *host, const Pass *pass);

/* Where a cluster's scores go: moments x assignments. The rest of its batch follow. Thread-safe. */
double *wide_scores(const Wide *wide, size_t item, size_t cluster);

/* Adds a batch to the products of one block of assignments. Main thread only. */
void wide_multiply(const Wide *wide, size_t item, size_t batch, size_t block);

/* Once every batch is in, rearranges an item's products as in Accumulation. Thread-safe. */
void wide_interleave(const Wide *wide, size_t item, size_t thread);
double *wide_products(const Wide *wide, size_t item);

#endif
