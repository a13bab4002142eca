/* Steps 4 to 6 of the method: from sums of scores to a statistic and its rank. */
#ifndef SPILLGMM_STUDENTIZE_H
#define SPILLGMM_STUDENTIZE_H

#include "assignment.h"
#include <math.h>

/* Matrices of moments, and LAPACK's workspace for them, then stay far below BLAS_MOST. */
#define MOST_MOMENTS 1000

/* Statistics this near, relative to 1 plus their size, differ only by rounding and are ties. */
#define TIE 1e-9

/* A moment that keeps less than this share of its variance before the projection does not vary.
 * It is the square of lm()'s tolerance. */
#define LIVE_SHARE 1e-14

/* One assignment's variance is 0 but for rounding if it is below this share of sigma. */
#define NO_VARIANCE 1e-16

static inline bool is_live(double sigma, double raw) {
  return sigma > LIVE_SHARE * raw && sigma > 0;
}

/* One moment's entries of Spread. */
typedef struct {
  double sigma, within;
} Single;

/* The moment's K + V, and the moment over the square root of that, under an assignment with this
 * `root`, `sum`, and sum of the clusters' `squares`. */
static inline double single_variance(Single moment, double squares, double root) {
  return (moment.sigma > moment.within ? (moment.sigma - moment.within) * root * root : 0) +
         squares;
}

static inline double standardize_single(Single moment, double sum, double squares, double root) {
  const double variance = single_variance(moment, squares, root);
  return variance > NO_VARIANCE * moment.sigma * root * root ? sum / sqrt(variance) : 0;
}

/* The second moments at one grid point. Matrices are n x n. */
typedef struct {
  size_t n;
  const double *sigma;  /* mean over assignments of m m' */
  const double *within; /* mean over assignments of V */
  const double *raw;    /* the sites' mean squared scores before the projection, summed */
  const double *span;   /* if not NULL, only these n x span_df directions are used */
  size_t span_df;
} Spread;

/* Returns df. Writes the n x df directions in which sigma is the identity, and the df x df
 * between-cluster part K. `work` holds whitening_work_length(n). Main thread only. */
size_t whiten(const Spread *spread, double *directions, double *between, double *work);
size_t whitening_work_length(size_t n);

/* The quadratic form at one point. It depends on the directions only through their span, so they
 * are put in echelon form: each weighs one moment of its own, and a few that all share if the
 * moments are collinear. This spares whitening each assignment's V, which takes nine times the
 * arithmetic of solving with it. */
typedef struct {
  size_t n, df, n_shared;
  size_t *moments;     /* each direction's own, and then the shared ones */
  double *directions;  /* n x df */
  double *between;     /* K in those directions */
  double *variance;    /* of each direction, under sigma */
  double *unexplained; /* the same, net of the earlier directions */
} Form;

/* `count` of them, for n moments. Main thread only. */
Form *forms_new(Host *host, size_t count, size_t n);

/* From the results of whiten(), with the same `work`. Main thread only. */
void form_fill(Form *form, const Spread *spread, size_t df, const double *directions,
               const double *between, double *work);

/* Sums over clusters under each assignment, interleaved. Each score carries the factor w->root. */
typedef struct {
  const Assignments *w;
  const double *sums, *products;
} Totals;

typedef struct {
  double statistic, p_value;
  size_t df;
} Ranking;

/* Counts assignment b towards the p-value. Call it in order from b = 0, the observed one, and then
 * divide the p-value by w->mass. */
static inline void count_assignment(Ranking *ranking, const Assignments *w, size_t b,
                                    double statistic, double tie) {
  if (b == 0) {
    ranking->statistic = statistic;
  }
  if (statistic >= ranking->statistic - tie * (1 + fabs(ranking->statistic))) {
    ranking->p_value += w->root[b] * w->root[b];
  }
}

/* The quadratic form of every assignment, or of the observed one alone if `observed_within` gives
 * its V. `work` holds ranking_work_length(n). Thread-safe. */
Ranking quadratic_statistic(const Kernels *kernels, const Totals *totals, const Form *form,
                            const double *observed_within, double *work);
size_t ranking_work_length(size_t n);

/* The largest of the moments, each studentized on its own. The products are a diagonal.
 * Thread-safe. */
Ranking largest_statistic(const Totals *totals, const Spread *spread);

#endif
