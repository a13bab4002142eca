/* Removes fixed effects from a column without forming their dummies. */
#ifndef SPILLGMM_ABSORB_H
#define SPILLGMM_ABSORB_H

#include "adjust.h"

/* One thread's scratch space. */
typedef struct {
  const Controls *controls;
  size_t n_rest;       /* levels of all factors but the first */
  double *mass, *mean; /* by level of the first factor */
  double *rest_mass, *gradient, *direction, *image;
  bool stalled; /* set if the iteration ever failed to converge */
} Absorber;

Absorber absorber_new(Host *host, const Controls *controls);

/* `column` carries the factor controls->root, before and after. Thread-safe. */
void absorb(Absorber *absorber, double *column);

#endif
