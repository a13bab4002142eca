/* A pass over the grid. It is told what to project, on what, and with which weights; it does not
 * know which exposure, moments or covariance those came from. */
#ifndef SPILLGMM_PASS_H
#define SPILLGMM_PASS_H

#include "projection.h"

/* Loading a site costs about as much as a few points, so a chunk should have this many if it can.
 */
#define FEW_POINTS ((size_t)8)

/* Where the design functions psi come from. */
typedef enum {
  PSI_FIELDS,   /* the columns of some fields, the same at every point */
  PSI_PARTNERS, /* other columns of the exposure, chosen for each point */
  PSI_TERMS     /* terms in the variables */
} PsiKind;

typedef enum {
  STATISTIC_OBSERVED,  /* the quadratic form, for the observed assignment only */
  STATISTIC_QUADRATIC, /* the quadratic form, and its rank among assignments */
  STATISTIC_LARGEST    /* the largest single moment, and its rank */
} Statistic;

/* A point is a column of the exposure. Each outcome has moments of its own.
 * Moment j is the sum over sites of weight weight_of[j] times the residual of psi_of[j]. */
typedef struct {
  const Assignments *w;
  Variables variables;
  const int *cluster; /* of each site, never decreasing */
  size_t n_clusters;
  size_t n_points;
  const int *column; /* of each point */

  PsiKind psi_kind;
  const Field *psi_fields;
  size_t n_psi_fields;
  const int *partners; /* n_psi x points; -1 for none */
  Terms psi_terms;
  const double
      *mixing; /* if not NULL, each psi is a sum of the terms: terms x n_psi x sites x points */
  Projection projection;

  size_t n_moments, n_weights, n_outcomes;
  const int *psi_of, *weight_of;
  const double *weights; /* sites x n_weights x outcomes x points */
  const int *observed;   /* the assignment that each outcome came from; usually 0 */

  /* The pass for the ratio uses none of the fields below, nor psi_of and weight_of. */
  Statistic statistic;
  const double *span; /* see Spread; moments x moments x outcomes x points, or NULL */
  const int *span_df;
} Pass;

/* Whether the statistic takes the moments one by one, and so needs no products between them. */
static inline bool is_diagonal(const Pass *pass) { return pass->statistic == STATISTIC_LARGEST; }

static inline bool ends_cluster(const Pass *pass, size_t site) {
  return site + 1 == pass->variables.n_sites || pass->cluster[site + 1] != pass->cluster[site];
}

static inline bool resumes_cluster(const Pass *pass, size_t site) {
  return site > 0 && !ends_cluster(pass, site - 1);
}

/* `entry` is an index into outcomes x points. */
static inline size_t observed_of(const Pass *pass, size_t entry) {
  return (size_t)pass->observed[entry % pass->n_outcomes];
}

/* A statistic takes the first assignment as observed, so an outcome's own is swapped there. */
static inline void swap_doubles(double *x, size_t a, size_t b) {
  const double first = x[a];
  x[a] = x[b];
  x[b] = first;
}

/* One of an entry's weights, for every site. */
static inline const double *weights_of(const Pass *pass, size_t weight, size_t entry) {
  return pass->weights + pass->variables.n_sites * (weight + pass->n_weights * entry);
}

#endif
