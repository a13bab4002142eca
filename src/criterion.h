/* The pass over the grid. It is told what to project, on what, and with which weights; it does not
 * know which exposure, moments or covariance those came from. */
#ifndef SPILLGMM_CRITERION_H
#define SPILLGMM_CRITERION_H

#include "projection.h"

/* Where the design functions psi come from. */
typedef enum {
  PSI_FIELDS,   /* the columns of some fields, the same at every point */
  PSI_PARTNERS, /* other columns of the exposure, chosen for each point */
  PSI_TERMS     /* terms in the variables */
} PsiKind;

typedef enum {
  STATISTIC_OBSERVED,  /* the quadratic form, for the observed assignment only */
  STATISTIC_QUADRATIC, /* the quadratic form, and its rank among assignments */
  STATISTIC_LARGEST,   /* the largest single moment, and its rank */
  STATISTIC_RATIO      /* the largest likelihood ratio against one psi, and its rank */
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

  Statistic statistic;
  const double *span; /* see Spread; moments x moments x outcomes x points, or NULL */
  const int *span_df;

  /* For the ratio. See Exposed for the last two, which are outcomes x points. */
  const double *mass; /* each site's total weight */
  const double *t, *spread;
} Pass;

/* Whether the statistic takes the moments one by one, and so needs no products between them. */
static inline bool is_diagonal(const Pass *pass) {
  return pass->statistic == STATISTIC_LARGEST || pass->statistic == STATISTIC_RATIO;
}

/* Each array ends in the dimensions outcomes x points. */
typedef struct {
  double *statistic, *p_value;
  int *df;
  double *moments, *raw;                                 /* moments */
  double *sigma, *within, *observed_within, *directions; /* moments x moments */
  double *site_scores;                                   /* observed: sites x moments; or NULL */
  double *cluster_scores; /* assignments x clusters x moments, zeroed; or NULL */
} PassResult;

/* Main thread only. The result does not depend on the number of threads. */
void criterion_pass(Host *host, const Pass *pass, const PassResult *result);

#endif
