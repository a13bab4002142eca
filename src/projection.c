#include "projection.h"

#include "projection_kinds.h"

Site site_new(Host *host, const Projection *projection) {
  const size_t n = projection->w->padded, n_psi = projection->n_psi;
  const bool ridge = projection->kind == PROJECT_RIDGE;
  const size_t n_moving = projection->terms.count - projection->n_held;
  return (Site){.values = HOST_ARRAY(host, projection->terms.n_variables + 1, const double *),
                .psi = HOST_ARRAY(host, n_psi, const double *),
                .residuals = HOST_ARRAY(host, n_psi * n, double),
                .basis = basis_new(host, n, projection->terms.count),
                .held = HOST_ARRAY(host, projection->n_held * n, double),
                .held_coef = HOST_ARRAY(host, projection->n_held * n_psi, double),
                .folded =
                    HOST_ARRAY(host, ridge ? n_psi * ridge_folded_length(projection) : 0, double),
                .validated = HOST_ARRAY(host, ridge ? n_moving * n : 0, double),
                .penalty = HOST_ARRAY(host, n_psi, size_t)};
}

ProjectionWork projection_work_new(Host *host, const Projection *projection) {
  const size_t n = projection->w->padded, n_psi = projection->n_psi;
  const size_t n_terms = projection->terms.count;
  const ProjectionKind kind = projection->kind;
  return (ProjectionWork){
      host->kernels,
      HOST_ARRAY(host, (n_terms + 2) * n, double),
      HOST_ARRAY(host, kind == PROJECT_POLY ? 0 : n_psi * n, double),
      HOST_ARRAY(host, n_terms * n_psi, double),
      HOST_ARRAY(host, n_terms * n_psi, double),
      HOST_ARRAY(host,
                 kind == PROJECT_RIDGE ? ridge_scratch_length(projection) : 2 * n_terms * n_terms,
                 double),
      HOST_ARRAY(host, n_terms, size_t),
      HOST_ARRAY(host, kind == PROJECT_CELLS ? n : 0, Keyed),
      HOST_ARRAY(host, 2 * (n_terms + n_psi), const double *),
      HOST_ARRAY(host, n_psi, double *)};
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
