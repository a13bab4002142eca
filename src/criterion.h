/* The pass over the grid. It is told what to project, on what, and with which weights; it does not
 * know which exposure, moments or covariance those came from. */
#ifndef SPILLGMM_CRITERION_H
#define SPILLGMM_CRITERION_H

#include "projection.h"

/* Where the design functions psi come from. */
typedef enum {
  PSI_FIELD,    /* the columns of a field, the same at every point */
  PSI_PARTNERS, /* other columns of the exposure, chosen for each point */
  PSI_TERMS     /* terms in the variables */
} PsiKind;

typedef enum {
  RANK_NONE,      /* the observed statistic only */
  RANK_QUADRATIC, /* and its rank among assignments */
  RANK_LARGEST    /* the rank of the largest single moment */
} RankKind;

/* A point is a column of the exposure. A set is an outcome, with moments of its own.
 * Moment j is the sum over sites of weight weight_of[j] times the residual of psi_of[j]. */
typedef struct {
  const Assignments *w;
  Variables variables;
  const int *cluster; /* of each site, never decreasing */
  size_t n_clusters;
  size_t n_points;
  const int *column; /* of each point */

  PsiKind psi_kind;
  const Field *psi_field;
  const int *partners; /* n_psi x points; -1 for none */
  Terms psi_terms;
  Projection projection;

  size_t n_moments, n_weights, n_sets;
  const int *psi_of, *weight_of;
  const double *weights; /* sites x n_weights x sets x points */

  RankKind rank;
  const double *span; /* see Spread; moments x moments x sets x points, or NULL */
  const int *span_df;
} Pass;

/* Each array ends in the dimensions sets x points. */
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
