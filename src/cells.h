/* Cells of own treatment by bin of exposure, and Hajek sums over them under every assignment. */
#ifndef SPILLGMM_CELLS_H
#define SPILLGMM_CELLS_H

#include "exposure.h"

/* A value's bin is the number of breaks below it. An exposure of exactly 0 has bin 0 to itself, and
 * the other exposures' bins are one higher. A site's cell is its own treatment's bin times n_breaks
 * + 2, plus its exposure's bin. */
typedef struct {
  const Assignments *w;
  const Field *exposure;
  size_t n_sites;
  /* sites x n_own sources, or -1. Own treatment is the sum over k of k + 1 times the assignment of
   * source k, without `amount`. A source whose amount is 0 is untreated. */
  const int *own;
  size_t n_own;
  const double *own_breaks, *breaks;
  size_t n_own_breaks, n_breaks;
} Cells;

static inline size_t cells_count(const Cells *cells) {
  return (cells->n_own_breaks + 1) * (cells->n_breaks + 2);
}

/* For each of the exposure's columns: each site's probability of each cell, sites x cells; its
 * observed cell, counted from 1; and unless `codes` is NULL, its cell under each assignment, as
 * w->padded x sites. `probability` must be zeroed. Main thread only. */
void cells_probabilities(Host *host, const Cells *cells, double *probability, int *observed,
                         unsigned char *codes);

/* One column of the exposure, with that column's results from above. */
typedef struct {
  int column;
  const unsigned char *codes; /* or NULL, to find them again */
  const double *probability;
  const double *score, *mass; /* of each site */
  size_t reference;
} Weighting;

/* Each cell has three pairs of sums: of score and of mass, divided by the probability of the site's
 * cell. They run over the sites in the cell; those of them that the design can put in the reference
 * cell; and the sites in the reference cell that it can put in this one. */
#define CELL_SUMS ((size_t)6)

/* `out` is CELL_SUMS x cells x assignments, and zeroed. Main thread only. The result does not
 * depend on the number of threads. */
void cells_sums(Host *host, const Cells *cells, const Weighting *weighting, double *out);

#endif
