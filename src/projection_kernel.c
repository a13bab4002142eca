/* A local linear smoother in the exposure. Lines are fitted with triangular weights at knots one
 * bandwidth apart and blended with the same weights. The cost is then linear in the assignments,
 * and the residuals are exactly orthogonal to the terms. */
#include "projection_kinds.h"

#include <math.h>
#include <string.h>

#define MOST_INTERVALS 50.0
#define RULE_OF_THUMB 2.576 /* Silverman's constant for a triangular kernel */
/* An exposure whose range is below this share of its size is constant. It is lm()'s tolerance. */
#define CONSTANT_RANGE 1e-7

static double bandwidth_for(const Projection *projection, const double *g, double range) {
  const Assignments *w = projection->w;
  double bandwidth = projection->bandwidth;
  if (bandwidth == 0) {
    double mean = 0, variance = 0;
    for (size_t b = 0; b < w->count; b++) {
      mean += w->root[b] * w->root[b] * g[b] / w->mass;
    }
    for (size_t b = 0; b < w->count; b++) {
      variance += w->root[b] * w->root[b] * (g[b] - mean) * (g[b] - mean) / w->mass;
    }
    bandwidth = RULE_OF_THUMB * sqrt(variance) * pow((double)w->count, -0.2);
  }
  return fmax(bandwidth, range / MOST_INTERVALS);
}

/* Subtracts one knot's share of the fit from work->left. `window` is the root of its weights. */
static void remove_local_fit(const Projection *projection, Site *site, ProjectionWork *work,
                             const double *window) {
  const size_t n = projection->w->padded, n_psi = projection->n_psi;
  const Kernels *kernels = work->kernels;
  Basis *basis = &site->basis;
  double *root = work->columns + n, *columns = work->columns + 2 * n;
  kernels->multiply(n, window, projection->w->root, root);
  basis->count = 0;
  basis_add_terms(basis, &projection->terms, 0, projection->terms.count, site->values, root,
                  columns);
  /* One more factor of the window turns products with psi into weighted ones, and the local fit
   * into its share of the blend. */
  for (size_t k = 0; k < basis->count; k++) {
    kernels->multiply(n, window, columns + k * n, columns + k * n);
  }
  basis_coefficients(basis, 0, site->psi, n_psi, work->cross, work->coef, basis->count);
  for (size_t m = 0; m < n_psi; m++) {
    work->inputs[m] = work->outputs[m] = work->left + m * n;
  }
  kernels->combine(n, &(Combination){work->outputs, work->inputs, n_psi, BLOCK, basis->columns,
                                     basis->count, work->coef});
}

void project_kernel(const Projection *projection, Site *site, ProjectionWork *work) {
  const Assignments *w = projection->w;
  const double *g =
      projection->has_exposure ? site->values[projection->terms.n_variables - 1] : NULL;
  double low = g ? g[0] : 0, high = low;
  for (size_t b = 0; g && b < w->count; b++) {
    low = g[b] < low ? g[b] : low;
    high = g[b] > high ? g[b] : high;
  }
  if (!g || !(high - low > CONSTANT_RANGE * fmax(fabs(low), fabs(high))) || !isfinite(high - low)) {
    site->held_known = false;
    project_poly(projection, site, work);
    return;
  }
  const double bandwidth = bandwidth_for(projection, g, high - low);
  const size_t n_knots = (size_t)ceil((high - low) / bandwidth) + 1;
  double *window = work->columns;
  memset(window, 0, w->padded * sizeof(double));
  for (size_t m = 0; m < projection->n_psi; m++) {
    memcpy(work->left + m * w->padded, site->psi[m], w->padded * sizeof(double));
  }
  for (size_t knot = 0; knot < n_knots; knot++) {
    for (size_t b = 0; b < w->count; b++) {
      const double weight = 1 - fabs((g[b] - low) / bandwidth - (double)knot);
      window[b] = weight > 0 ? sqrt(weight) : 0;
    }
    remove_local_fit(projection, site, work, window);
  }
  store_left(projection, site, work);
}
