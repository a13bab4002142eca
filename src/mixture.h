/* The passes over the pairs for all the members of a mixture at once. No pair is stored, and no
 * placebo assignment is read. Main thread only. Results do not depend on the number of threads. */
#ifndef SPILLGMM_MIXTURE_H
#define SPILLGMM_MIXTURE_H

#include "exposure.h"
#include "smoother.h"

/* Each band is cut into this many bins, to tell how far away the weight lies. */
#define BAND_BINS ((size_t)512)
#define MOST_TREATMENTS ((size_t)2)

/* A kernel with `members`. Its first column says how far to search. */
typedef struct {
  const Assignments *w;
  const Field *field;
} Pairs;

typedef struct {
  const double *treatments; /* sources x n_treatments */
  size_t n_treatments;
  double *exposures[MOST_TREATMENTS]; /* out: sites x members, under each */
  const double *dose, *mass;          /* by source and by site, for the totals */
  double *totals; /* out: members x bands, the mass times the exposure to `dose` from each band */
  /* out, or NULL: BAND_BINS x bands, the pairs' mass times size times dose, and largest distance */
  double *weights, *distances;
} Exposing;

/* The outputs must be zeroed. */
void mixture_expose(Host *host, Pairs pairs, const Exposing *job);

/* Sources are gathered into targets, such as the rows of the assignments. */
typedef struct {
  const int *of_source; /* -1 for a source that counts in none */
  size_t count;
} Targets;

/* The derivative, in each target's treatment, of the sum over sites of a residual times each
 * member's exposure. `residuals` is sites x count, and each of `out` is targets x members. */
void mixture_score(Host *host, Pairs pairs, Targets targets, const double *residuals, size_t count,
                   double *const *out);

/* The working precision between sites is `mass` on the diagonal, less `lead` times the smoother
 * between their places times `lead`. Sites are in order of place, and places of period. */
typedef struct {
  const Smoother *smoother; /* or NULL */
  const int *place, *place_start;
  const double *mass, *lead;
  const int *own;       /* each site's own target, or -1 */
  const double *amount; /* of each site's own treatment */
  /* Each target's group, or -1, and its treatment's correlation with that of the group's others. */
  const int *group;
  const double *correlation;
} Loading;

/* How each member's exposure, times the precision and summed over a target's own sites, moves with
 * that target's treatment. `out` is targets x members, and `own_weight` is the same for own
 * treatment in place of an exposure. */
void mixture_load(Host *host, Pairs pairs, Targets targets, const Loading *job, double *out,
                  double *own_weight);

#endif
