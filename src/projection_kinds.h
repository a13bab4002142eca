/* The kinds of projection that project() chooses among, each in a file of its own. */
#ifndef SPILLGMM_PROJECTION_KINDS_H
#define SPILLGMM_PROJECTION_KINDS_H

#include "projection_site.h"

/* Each fills site->residuals, and is thread-safe. */
void project_poly(const Projection *projection, Site *site, ProjectionWork *work);
void project_ridge(const Projection *projection, Site *site, ProjectionWork *work);
void project_cells(const Projection *projection, Site *site, ProjectionWork *work);
void project_kernel(const Projection *projection, Site *site, ProjectionWork *work);

/* The lengths that ridge needs of work->grams, and of site->folded for each psi. */
size_t ridge_scratch_length(const Projection *projection);
size_t ridge_folded_length(const Projection *projection);

#endif
