/* The pass for the likelihood ratio of points that each have every column of a kernel as a psi. The
 * columns are called members, and consecutive ones with the same weights are twins. */
#ifndef SPILLGMM_MEMBERS_H
#define SPILLGMM_MEMBERS_H

#include "ratio_rank.h"

/* Each psi is projected on the held terms and, site by site, on f. That would leave nothing of a
 * twin, which is projected on f with one slope for all sites. A member has at most one twin.
 * `overlap`, members x outcomes x points, gets the mass times psi times f.
 * Main thread only. The result does not depend on the number of threads. */
void members_pass(Host *host, const Ratio *ratio, RatioResult result, double *overlap);

#endif
