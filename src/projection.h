/* Step 1 of the method: for one site, the residual of each design function on the conditioning
 * variables, over the assignments. */
#ifndef SPILLGMM_PROJECTION_H
#define SPILLGMM_PROJECTION_H

#include "projection_site.h"

/* Main thread only. */
Site site_new(Host *host, const Projection *projection);
ProjectionWork projection_work_new(Host *host, const Projection *projection);

/* Fills site->residuals. Thread-safe. */
void project(const Projection *projection, Site *site, ProjectionWork *work);

#endif
