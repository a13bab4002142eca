/* The members of a mixture, as a table. Distance is cut into bands, and inside a band each member's
 * weight is a straight line. A pair then costs the same however many members there are. */
#ifndef SPILLGMM_MEMBERS_H
#define SPILLGMM_MEMBERS_H

#include "kdtree.h"
#include <stdint.h>
#include <string.h>

#define MOST_MEMBERS ((size_t)320)
#define MOST_BANDS ((size_t)64)
/* A distance finds its band by its leading bits: 16 keys to each halving. */
#define BAND_KEYS ((size_t)512)
#define KEY_SHIFT 48

typedef struct {
  size_t count, padded, n_bands;
  /* [2 * n_bands] each member's weight at the inner and then the outer end of each band, padded */
  const double *const *ends;
  const int *share; /* [count] whether it is divided by the site's total weight */
  double inner[MOST_BANDS], outer[MOST_BANDS], per_width[MOST_BANDS];
  uint64_t top; /* the bits of the last edge */
  unsigned char first_band[BAND_KEYS];
} Members;

/* `edges` are the bands' outer ends, ascending, and `ends` is count x 2 n_bands. Main thread only.
 */
const Members *members_new(Host *host, size_t count, size_t n_bands, const double *edges,
                           const double *ends, const int *share);

/* The functions below are thread-safe. */

/* A band, and how far `along` it a distance lies, from 0 to 1. */
typedef struct {
  size_t band;
  double along;
} Position;

static inline Position members_locate(const Members *members, double distance) {
  uint64_t bits;
  memcpy(&bits, &distance, sizeof bits);
  const uint64_t key = (members->top - bits) >> KEY_SHIFT;
  size_t band = members->first_band[key < BAND_KEYS ? key : BAND_KEYS - 1];
  /* One step is common and hard to predict, so it is taken without a branch. */
  band += distance > members->outer[band];
  while (distance > members->outer[band]) {
    band++;
  }
  return (Position){band, (distance - members->inner[band]) * members->per_width[band]};
}

/* Shares `value` between the two ends of its band, in `sums` [2 * n_bands]. */
static inline void add_to_ends(double *sums, Position at, double value) {
  *(Two *)(sums + 2 * at.band) += (Two){1 - at.along, at.along} * value;
}

/* Adds the neighbours that are not sources, of which `counts` gives those at 1, 2, ... hops. */
void members_add_outside(const Members *members, const double *counts, size_t n_hops, double *sums);

/* Each member's weighted total of `sums`, padded. */
void members_total(const Members *members, const Kernels *kernels, const double *sums, double *out);

/* What each member's total is multiplied by, given the `sums` of the neighbours' sizes. */
void members_factors(const Members *members, const Kernels *kernels, const double *sums,
                     double *out);

/* The weight that the members give together to each of `found`, each times its entry of `mixture`.
 * `size` is by source or NULL, and `sums` starts with any neighbours that are not sources. */
void members_mix(const Members *members, const Kernels *kernels, const double *mixture,
                 const Neighbour *found, size_t count, const double *size, double *sums,
                 double *weights);

#endif
