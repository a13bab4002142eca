/* Removes fixed effects from a column without forming their dummies. */
#ifndef SPILLGMM_ABSORB_H
#define SPILLGMM_ABSORB_H

#include "host.h"

typedef struct {
  const int *level; /* of each unit */
  size_t n_levels;
} Factor;

/* The fixed effects and other controls. Every column below is multiplied by `root`. */
typedef struct {
  size_t n_units;
  const double *root;    /* square roots of the positive weights */
  const Factor *factors; /* the first is removed exactly, so it should be the largest */
  size_t n_factors;
  const double *basis; /* n_units x n_basis, orthogonal to each other and to the factors */
  size_t n_basis;
} Controls;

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
