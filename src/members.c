#include "members.h"

#include <math.h>

/* A share whose weights add up to less than this has no neighbour. */
#define NO_WEIGHT 1e-200

static void index_bands(Members *members, const double *edges) {
  const size_t last = members->n_bands - 1;
  for (size_t band = 0; band <= last; band++) {
    members->inner[band] = band > 0 ? edges[band - 1] : 0;
    members->outer[band] = band < last ? edges[band] : INFINITY;
    members->per_width[band] = 1 / (edges[band] - members->inner[band]);
  }
  memcpy(&members->top, edges + last, sizeof members->top);
  for (size_t key = 0, band = last; key < BAND_KEYS; key++) {
    const uint64_t drop = (uint64_t)(key + 1) << KEY_SHIFT;
    const uint64_t bits = key + 1 < BAND_KEYS && drop < members->top ? members->top - drop : 0;
    double lowest;
    memcpy(&lowest, &bits, sizeof lowest);
    while (band > 0 && lowest <= edges[band - 1]) {
      band--;
    }
    members->first_band[key] = (unsigned char)band;
  }
}

const Members *members_new(Host *host, size_t count, size_t n_bands, const double *edges,
                           const double *ends, const int *share) {
  const size_t padded = padded_length(count);
  const double **columns = HOST_ARRAY(host, 2 * n_bands, const double *);
  double *copy = HOST_ARRAY(host, 2 * n_bands * padded, double);
  memset(copy, 0, 2 * n_bands * padded * sizeof(double));
  for (size_t end = 0; end < 2 * n_bands; end++) {
    columns[end] = memcpy(copy + end * padded, ends + end * count, count * sizeof(double));
  }
  Members *members = HOST_ARRAY(host, 1, Members);
  *members = (Members){
      .count = count, .padded = padded, .n_bands = n_bands, .ends = columns, .share = share};
  index_bands(members, edges);
  return members;
}

void members_add_outside(const Members *members, const double *counts, size_t n_hops,
                         double *sums) {
  for (size_t k = 0; k < n_hops; k++) {
    const double hops = (double)(k + 1);
    uint64_t bits;
    memcpy(&bits, &hops, sizeof bits);
    if (bits <= members->top) {
      add_to_ends(sums, members_locate(members, hops), counts[k]);
    }
  }
}

void members_total(const Members *members, const Kernels *kernels, const double *sums,
                   double *out) {
  kernels->combine(members->padded,
                   &(Combination){&out, NULL, 1, BLOCK, members->ends, 2 * members->n_bands, sums});
}

void members_factors(const Members *members, const Kernels *kernels, const double *sums,
                     double *out) {
  members_total(members, kernels, sums, out);
  for (size_t j = 0; j < members->count; j++) {
    out[j] = !members->share[j] ? 1 : (out[j] > NO_WEIGHT ? 1 / out[j] : 0);
  }
}

void members_mix(const Members *members, const Kernels *kernels, const double *mixture,
                 const Neighbour *found, size_t count, const double *size, double *sums,
                 double *weights) {
  for (size_t k = 0; k < count; k++) {
    add_to_ends(sums, members_locate(members, found[k].distance), size ? size[found[k].source] : 1);
  }
  double factors[MOST_MEMBERS];
  members_factors(members, kernels, sums, factors);
  for (size_t j = 0; j < members->count; j++) {
    factors[j] *= mixture[j];
  }
  const double *mixed = factors;
  kernels->cross(members->padded, members->ends, 2 * members->n_bands, &mixed, 1, sums);
  for (size_t k = 0; k < count; k++) {
    const Position at = members_locate(members, found[k].distance);
    weights[k] = (1 - at.along) * sums[2 * at.band] + at.along * sums[2 * at.band + 1];
  }
}
