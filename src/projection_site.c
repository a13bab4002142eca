#include "projection_site.h"

#include <string.h>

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
