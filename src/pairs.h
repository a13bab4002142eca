/* A queue of moments to be scored over a tile of sites; see Pairing. The kernel is fast only with
 * several moments of one vector, and many vectors, at a time. */
#ifndef SPILLGMM_PAIRS_H
#define SPILLGMM_PAIRS_H

#include "host.h"

/* The most sites in a tile. */
#define PAIR_SITES ((size_t)128)

typedef struct PairQueue PairQueue;

/* For vectors of `n` assignments. Main thread only; the rest are thread-safe. */
PairQueue *pairs_new(Host *host, const Precision *precision, size_t n);

/* The moments that follow are those of this pairing. Its own weights and totals are ignored. */
void pairs_begin(PairQueue *queue, Pairing pairing);

/* Queues a moment. The caller writes each site's weight to the result, PAIR_WEIGHTS apart. */
double *pairs_add(PairQueue *queue, void *totals);

/* Scores all that waits. The vectors may then be overwritten. */
void pairs_flush(PairQueue *queue);

#endif
