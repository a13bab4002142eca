/* Cells of own treatment by bin of exposure, and Hajek sums over them under every assignment. */
#ifndef SPILLGMM_CELLS_H
#define SPILLGMM_CELLS_H

#include "exposure.h"

/* A value's bin is the number of breaks below it. Exposures are moved up one bin, since exactly 0
 * has the first. A site's cell is its own treatment's bin times n_breaks + 2, plus its exposure's.
 */
typedef struct {
  const Assignments *w;
  const Field *exposure; /* of one column */
  size_t n_sites;
  /* sites x n_own sources, or -1. Own treatment is the sum of their bare assignments, the k-th
   * counting k + 1 times. A source whose amount is 0 is untreated. */
  const int *own;
  size_t n_own;
  const double *own_breaks, *breaks;
  size_t n_own_breaks, n_breaks;
} Cells;

static inline size_t cells_count(const Cells *cells) {
  return (cells->n_own_breaks + 1) * (cells->n_breaks + 2);
}

/* Each site's probability of each cell, sites x cells and zeroed, and its observed cell, counted
 * from 1. Main thread only. */
void cells_probabilities(Host *host, const Cells *cells, double *probability, int *observed);

typedef struct {
  const double *probability;  /* sites x cells */
  const double *score, *mass; /* of each site */
  size_t reference;
} Weighting;

/* For each cell, the sums of score and of mass, each over the probability of the site's cell,
 * among: the sites in it; those of them that can reach the reference; and the sites in the
 * reference that can reach it. */
#define CELL_SUMS ((size_t)6)

/* `out` is CELL_SUMS x cells x assignments, and zeroed. Main thread only. The result does not
 * depend on the number of threads. */
void cells_sums(Host *host, const Cells *cells, const Weighting *weighting, double *out);

#endif
