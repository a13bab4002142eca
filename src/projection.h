/* Step 1 of the method: for one site, what is left of each design function once the conditioning
 * variables have explained what they can, over the assignments. */
#ifndef SPILLGMM_PROJECTION_H
#define SPILLGMM_PROJECTION_H

#include "linalg.h"
#include "terms.h"

typedef enum { PROJECT_POLY, PROJECT_RIDGE, PROJECT_CELLS, PROJECT_KERNEL } ProjectionKind;

typedef struct {
  ProjectionKind kind;
  const Assignments *w;
  size_t n_psi;
  Terms terms;
  size_t n_held; /* the leading terms, which do not involve the exposure */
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
  size_t n_held;
  double *held, *held_coef;
  double *folded; /* ridge: psi, sorted by fold */
  /* Ridge's last cross-validation: its moving terms, each psi's penalty, and the narrowest win. */
  double *validated;
  size_t *penalty;
  double lead;
} Site;

typedef struct {
  double value;
  int cell, index;
} Keyed;

/* One thread's scratch space. Each projection uses the parts that it needs. */
typedef struct {
  const Kernels *kernels;
  double *columns;      /* terms + 2 vectors */
  double *left;         /* n_psi vectors */
  double *coef, *cross; /* terms x n_psi */
  double *grams;        /* poly and ridge */
  size_t *kept;         /* poly */
  Keyed *keys;          /* cells */
  const double **inputs;
  double **outputs;
} ProjectionWork;

Site site_new(Host *host, const Projection *projection);
ProjectionWork projection_work_new(Host *host, const Projection *projection);

/* Fills site->residuals. These are thread-safe. */
void project(const Projection *projection, Site *site, ProjectionWork *work);
void project_poly(const Projection *projection, Site *site, ProjectionWork *work);
void project_ridge(const Projection *projection, Site *site, ProjectionWork *work);
void project_cells(const Projection *projection, Site *site, ProjectionWork *work);
void project_kernel(const Projection *projection, Site *site, ProjectionWork *work);

/* site->residuals = psi + the n_x vectors `x` times work->coef, or work->left as it stands. */
void store_combination(const Projection *projection, Site *site, ProjectionWork *work,
                       const double *const *x, size_t n_x);
void store_left(const Projection *projection, Site *site, const ProjectionWork *work);

size_t ridge_scratch_length(const Projection *projection);
size_t ridge_folded_length(const Projection *projection);

#endif
