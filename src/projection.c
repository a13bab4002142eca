#include "projection.h"

#include <string.h>

Site site_new(Host *host, const Projection *projection) {
  const size_t n = projection->w->padded, n_psi = projection->n_psi;
  return (Site){.values = HOST_ARRAY(host, projection->terms.n_variables + 1, const double *),
                .psi = HOST_ARRAY(host, n_psi, const double *),
                .residuals = HOST_ARRAY(host, n_psi * n, double),
                .basis = basis_new(host, n, projection->terms.count),
                .steady = HOST_ARRAY(host, projection->n_steady * n, double),
                .steady_coef = HOST_ARRAY(host, projection->n_steady * n_psi, double)};
}

ProjectionWork projection_work_new(Host *host, const Projection *projection) {
  const size_t n = projection->w->padded, n_psi = projection->n_psi;
  const size_t n_terms = projection->terms.count;
  const ProjectionKind kind = projection->kind;
  return (ProjectionWork){
      host->kernels,
      HOST_ARRAY(host, (2 * n_terms + 2) * n, double),
      HOST_ARRAY(host, kind == PROJECT_POLY ? 0 : n_psi * n, double),
      HOST_ARRAY(host, n_terms * n_psi, double),
      HOST_ARRAY(host, n_terms * n_psi, double),
      HOST_ARRAY(host, kind == PROJECT_RIDGE ? ridge_scratch_length(projection) : 0, double),
      HOST_ARRAY(host, kind == PROJECT_CELLS ? n : 0, Keyed),
      HOST_ARRAY(host, 2 * (n_terms + n_psi), const double *),
      HOST_ARRAY(host, n_psi, double *)};
}

void store_combination(const Projection *projection, Site *site, ProjectionWork *work,
                       const double *const *x, size_t n_x) {
  const size_t n_psi = projection->n_psi;
  for (size_t m = 0; m < n_psi; m++) {
    work->outputs[m] = site->residuals + m * BLOCK;
  }
  work->kernels->combine(projection->w->padded, &(Combination){work->outputs, site->psi, n_psi,
                                                               n_psi * BLOCK, x, n_x, work->coef});
}

void store_left(const Projection *projection, Site *site, const ProjectionWork *work) {
  const size_t n = projection->w->padded;
  for (size_t m = 0; m < projection->n_psi; m++) {
    for (size_t b = 0; b < n; b += BLOCK) {
      memcpy(site->residuals + interleaved(b, m, projection->n_psi), work->left + m * n + b,
             BLOCK * sizeof(double));
    }
  }
}

/* Adds terms first, ..., last - 1 to the site's basis, with `storage` behind those that it keeps.
 */
static void add_terms(const Projection *projection, Site *site, size_t first, size_t last,
                      double *storage) {
  const size_t n = projection->w->padded;
  for (size_t term = first; term < last; term++) {
    term_fill(site->basis.kernels, n, &projection->terms, term, site->values, projection->w->root,
              storage);
    if (basis_add(&site->basis, storage, 0)) {
      storage += n;
    }
  }
}

void project_poly(const Projection *projection, Site *site, ProjectionWork *work) {
  Basis *basis = &site->basis;
  const size_t n_psi = projection->n_psi;
  if (!site->steady_known) {
    basis->count = 0;
    add_terms(projection, site, 0, projection->n_steady, site->steady);
    site->n_steady = basis->count;
  }
  const size_t n_steady = basis->count = site->n_steady;
  if (!site->steady_known || !site->psi_known) {
    basis_coefficients(basis, 0, site->psi, n_psi, work->cross, site->steady_coef, n_steady);
  }
  site->steady_known = site->psi_known = true;

  add_terms(projection, site, projection->n_steady, projection->terms.count, work->columns);
  basis_coefficients(basis, n_steady, site->psi, n_psi, work->cross, work->coef, basis->count);
  for (size_t m = 0; m < n_psi; m++) {
    memcpy(work->coef + basis->count * m, site->steady_coef + n_steady * m,
           n_steady * sizeof(double));
  }
  store_combination(projection, site, work, basis->columns, basis->count);
}

void project(const Projection *projection, Site *site, ProjectionWork *work) {
  switch (projection->kind) {
  case PROJECT_RIDGE:
    project_ridge(projection, site, work);
    break;
  case PROJECT_CELLS:
    project_cells(projection, site, work);
    break;
  case PROJECT_KERNEL:
    project_kernel(projection, site, work);
    break;
  default:
    project_poly(projection, site, work);
  }
}
