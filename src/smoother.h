/* Averages over each place's nearest others, for the working precision. With N marking the k
 * nearest, A = (N + N') / 2 and D its row sums, the smoother is D^-1/2 A D^-1/2. There is one for
 * each of N_LEVELS values of k, and they share one list of links. */
#ifndef SPILLGMM_SMOOTHER_H
#define SPILLGMM_SMOOTHER_H

#include "neighbours.h"

#define N_LEVELS ((size_t)3)
/* A link packs the other place with two levels: the first at which it is among this place's
 * nearest, and the same the other way round. N_LEVELS means none. */
#define LINK_BITS 4
#define MOST_PLACES ((size_t)1 << (31 - LINK_BITS))

typedef struct {
  size_t n_places;
  const int *start, *links; /* place p has the links from start[p] up to start[p + 1] */
  const double *scale;      /* N_LEVELS x places: D^-1/2, or 0 */
  /* For each pair of levels, what each smoother's rho times A is. */
  double rho[1 << LINK_BITS][N_LEVELS];
} Smoother;

static inline size_t link_place(int link) { return (size_t)link >> LINK_BITS; }

/* The entry of the sum of rho times the smoothers. */
static inline double link_weight(const Smoother *smoother, size_t place, int link) {
  const double *rho = smoother->rho[link & ((1 << LINK_BITS) - 1)];
  const double *a = smoother->scale + N_LEVELS * place;
  const double *b = smoother->scale + N_LEVELS * link_place(link);
  return rho[0] * a[0] * b[0] + rho[1] * a[1] * b[1] + rho[2] * a[2] * b[2];
}

/* The rest are for the main thread only. */

void smoother_weigh(Smoother *smoother, const double rho[N_LEVELS]);

/* Up to `most` of the sources nearest to each site, in order. A tie that does not fit whole is left
 * out, so that the order of the sources cannot matter. */
typedef struct {
  size_t most;
  const int *label; /* each source's name in `nearest`, or -1 to skip it; NULL for its own index */
  bool skips_own;   /* whether to skip the source whose name is the site's index */
  int *nearest;     /* out: most x sites, filled up with -1 */
  double *distance; /* out: the same, or NULL */
  /* out, or NULL: N_LEVELS x sites, how many would be kept were `most` each of the `levels` */
  int *counts;
  const int *levels;
} Nearest;

void nearest_find(Host *host, const Space *space, const Nearest *job);

/* Joins the `nearest` of n places, both ways: first their n + 1 entries of `start`, and then, once
 * there is room for them, their `links` and `scale`. */
typedef struct Joining Joining;
const Joining *smoother_count(Host *host, size_t n, const Nearest *nearest, int *start);
void smoother_link(Host *host, const Joining *joining, int *links, double *scale);

/* out = the sum of rho times the smoothers, times x. Both are places x count. */
void smoother_apply(Host *host, const Smoother *smoother, const double *x, size_t count,
                    double *out);

#endif
