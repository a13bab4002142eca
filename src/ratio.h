/* The pass for the likelihood ratio of points that each have a few psi. */
#ifndef SPILLGMM_RATIO_H
#define SPILLGMM_RATIO_H

#include "ratio_rank.h"

/* Main thread only. The result does not depend on the number of threads. */
void ratio_pass(Host *host, const Ratio *ratio, RatioResult result);

#endif
