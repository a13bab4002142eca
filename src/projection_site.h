/* What every kind of projection reads and writes. */
#ifndef SPILLGMM_PROJECTION_SITE_H
#define SPILLGMM_PROJECTION_SITE_H

#include "terms.h"

typedef enum { PROJECT_POLY, PROJECT_RIDGE, PROJECT_CELLS, PROJECT_KERNEL } ProjectionKind;

typedef struct {
  ProjectionKind kind;
  const Assignments *w;
  size_t n_psi;
  Terms terms;
  size_t n_held; /* the leading terms, in the held variables alone. The rest are *moving* */
  bool has_exposure;
  const int *penalized; /* ridge: a flag for each term */
  size_t folds;         /* ridge */
  double bandwidth;     /* kernel: 0 for the rule of thumb */
} Projection;

/* One site's inputs and its result. `psi` and `residuals` carry the factor w->root. */
typedef struct {
  const double **values; /* the conditioning variables */
  const double **psi;
  double *residuals; /* n_psi vectors, interleaved */
  /* Kept from one grid point to the next. The caller clears the flags when their inputs change,
   * and sets `psi_known` after a projection. */
  bool held_known, psi_known;
  Basis basis;
  size_t n_held;            /* the leading vectors of the basis, which span the held terms */
  double *held, *held_coef; /* those vectors, and minus the coefficients of each psi on them */
  double *folded;           /* ridge: psi, sorted by fold */
  /* Ridge's last cross-validation: the moving terms that it saw, each psi's penalty, and the
   * smallest margin by which one penalty beat another. */
  double *validated;
  size_t *penalty;
  double lead;
} Site;

typedef struct {
  double value;
  int group, index;
} Keyed;

/* One thread's scratch space. Each projection uses the parts that it needs. */
typedef struct {
  const Kernels *kernels;
  double *columns;      /* terms + 2 vectors */
  double *left;         /* n_psi vectors */
  double *coef, *cross; /* terms x n_psi */
  double *grams;        /* poly and ridge: cross products */
  size_t *kept;         /* poly: the moving terms that the held ones do not explain */
  Keyed *keys;          /* project_cells() */
  const double **inputs;
  double **outputs;
} ProjectionWork;

/* Sets site->residuals to psi plus the n_x vectors `x` times work->coef. Thread-safe. */
void store_combination(const Projection *projection, Site *site, ProjectionWork *work,
                       const double *const *x, size_t n_x);

/* Copies work->left to site->residuals. Thread-safe. */
void store_left(const Projection *projection, Site *site, const ProjectionWork *work);

#endif
