/* Least squares on the terms. Those free of the exposure are orthogonalized once for each site. The
 * rest go through the normal equations, which read memory least, or through Gram-Schmidt where they
 * are too near collinear for that. */
#include "projection_kinds.h"

#include <string.h>

/* The normal equations serve while every column keeps this share of its squared norm. */
#define WELL_CONDITIONED 1e-4

static void copy_held_coefficients(const Site *site, size_t n_psi, size_t stride, double *coef) {
  for (size_t m = 0; m < n_psi; m++) {
    memcpy(coef + stride * m, site->held_coef + site->n_held * m, site->n_held * sizeof(double));
  }
}

static void project_by_sweeps(const Projection *projection, Site *site, ProjectionWork *work) {
  Basis *basis = &site->basis;
  basis_add_terms(basis, &projection->terms, projection->n_held, projection->terms.count,
                  site->values, projection->w->root, work->columns);
  basis_coefficients(basis, site->n_held, site->psi, projection->n_psi, work->cross, work->coef,
                     basis->count);
  copy_held_coefficients(site, projection->n_psi, basis->count, work->coef);
  store_combination(projection, site, work, basis->columns, basis->count);
}

/* The product of moving terms i and j, once both are residuals on the held terms. Column j of
 * `gram` has `stride` entries: the products of term j with the basis of the held terms, and then
 * with the moving terms. */
static double net_product(const Site *site, const double *gram, size_t stride, size_t i, size_t j) {
  double product = gram[site->n_held + i + stride * j];
  for (size_t k = 0; k < site->n_held; k++) {
    product -= gram[k + stride * i] * site->basis.inverse_norm[k] * gram[k + stride * j];
  }
  return product;
}

/* Returns false, having stored nothing, if the terms are near collinear. */
static bool project_by_gram(const Projection *projection, Site *site, ProjectionWork *work) {
  const size_t n = projection->w->padded, n_psi = projection->n_psi, n_held = site->n_held;
  const size_t n_moving = projection->terms.count - projection->n_held;
  const size_t stride = n_held + n_moving;
  const double **x = site->basis.columns, **moving = x + n_held;
  double *gram = work->grams, *system = gram + stride * n_moving;
  size_t *kept = work->kept, count = 0;
  for (size_t j = 0; j < n_moving; j++) {
    moving[j] =
        term_values(work->kernels, n, &projection->terms, projection->n_held + j, site->values,
                    projection->w->weighted ? projection->w->root : NULL, work->columns + j * n);
  }
  work->kernels->cross(n, x, stride, moving, n_moving, gram);
  for (size_t j = 0; j < n_moving; j++) {
    if (net_product(site, gram, stride, j, j) > EXPLAINED * gram[n_held + j + stride * j]) {
      moving[count] = moving[j];
      kept[count++] = j;
    }
  }
  for (size_t j = 0; j < count; j++) {
    for (size_t i = j; i < count; i++) {
      system[i + count * j] = net_product(site, gram, stride, kept[i], kept[j]);
    }
  }
  cholesky(count, system);
  for (size_t j = 0; j < count; j++) {
    const double root = system[j + count * j];
    if (!(root * root > WELL_CONDITIONED * gram[n_held + kept[j] + stride * kept[j]])) {
      return false;
    }
  }

  work->kernels->cross(n, moving, count, site->psi, n_psi, work->cross);
  copy_held_coefficients(site, n_psi, n_held + count, work->coef);
  for (size_t m = 0; m < n_psi; m++) {
    double *held = work->coef + (n_held + count) * m, *coef = held + n_held;
    for (size_t j = 0; j < count; j++) {
      coef[j] = -work->cross[j + count * m];
      for (size_t k = 0; k < n_held; k++) {
        coef[j] -= gram[k + stride * kept[j]] * held[k];
      }
    }
  }
  cholesky_solve(count, system, work->coef + n_held, n_psi, n_held + count);
  for (size_t m = 0; m < n_psi; m++) {
    double *held = work->coef + (n_held + count) * m, *coef = held + n_held;
    for (size_t j = 0; j < count; j++) {
      for (size_t k = 0; k < n_held; k++) {
        held[k] -= gram[k + stride * kept[j]] * site->basis.inverse_norm[k] * coef[j];
      }
    }
  }
  store_combination(projection, site, work, x, n_held + count);
  return true;
}

void project_poly(const Projection *projection, Site *site, ProjectionWork *work) {
  Basis *basis = &site->basis;
  if (!site->held_known) {
    basis->count = 0;
    basis_add_terms(basis, &projection->terms, 0, projection->n_held, site->values,
                    projection->w->root, site->held);
    site->n_held = basis->count;
  }
  basis->count = site->n_held;
  if (!site->held_known || !site->psi_known) {
    basis_coefficients(basis, 0, site->psi, projection->n_psi, work->cross, site->held_coef,
                       site->n_held);
  }
  site->held_known = true;
  if (!project_by_gram(projection, site, work)) {
    project_by_sweeps(projection, site, work);
  }
}
