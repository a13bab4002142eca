/* The inside of the pass: one tile of sites, carried along one chunk of the grid. */
#ifndef SPILLGMM_SWEEP_H
#define SPILLGMM_SWEEP_H

#include "criterion.h"
#include "schedule.h"
#include "wide.h"

/* The running sums of one outcome at one point lie together, at these offsets. */
typedef struct {
  size_t sums, products, raw, observed_within, observed_scores, carry, length;
  size_t n_products, product_step;
} SumLayout;

/* `wide` is NULL, or keeps the products in their place. */
SumLayout sum_layout(const Pass *pass, const Wide *wide);

typedef struct SweepWork SweepWork;

/* One thread's scratch space. Main thread only. */
SweepWork *sweep_work_new(Host *host, const Pass *pass, const PassResult *result, const Wide *wide,
                          size_t tile_size, size_t most_columns);

/* Adds a tile to `all_sums`, which holds the sums of each outcome and point of the chunk.
 * Thread-safe. */
void sweep_tile(SweepWork *work, Tile tile, const Chunk *chunk, double *all_sums);

#endif
