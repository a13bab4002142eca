/* Least squares with slopes that cannot be negative. `h` is n x n, symmetric and positive definite.
 * Main thread only. */
#ifndef SPILLGMM_NONNEGATIVE_H
#define SPILLGMM_NONNEGATIVE_H

#include "host.h"

/* Replaces `b`, a starting point that is nowhere negative, by the b >= 0 that minimizes
 * b'hb / 2 - m'b. It is Lawson and Hanson's active set method. */
void nonnegative_solve(Host *host, size_t n, const double *h, const double *m, double *b);

/* Pushes the fit away from `centre`: b(step) solves that problem for m = h centre + step d. Writes
 * the b at which step^2 extra + (b - centre)'h(b - centre) is radius^2, and returns its step. That
 * is infinite if there is none. */
double nonnegative_push(Host *host, size_t n, const double *h, const double *centre,
                        const double *d, double extra, double radius, double *b);

#endif
