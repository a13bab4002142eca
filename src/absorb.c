#include "absorb.h"

#include <string.h>

/* The iteration stops when the factors explain less than this share of a column's squared norm,
 * which leaves about 13 digits of the residuals right. */
#define CONVERGED 1e-26
/* The first factor explains a search direction that keeps less than this share of its squared norm,
 * and a step along it would only magnify rounding. */
#define FLAT_DIRECTION 1e-20
#define MOST_STEPS 10000

/* Sums root times column within the levels of factors first, ..., last - 1, side by side. */
static void sum_by_level(const Controls *controls, size_t first, size_t last, const double *column,
                         double *sums) {
  for (size_t f = first; f < last; f++) {
    const Factor *factor = controls->factors + f;
    memset(sums, 0, factor->n_levels * sizeof(double));
    /* A run of one level is summed in a register, which spares each addition a wait for memory. */
    for (size_t i = 0; i < controls->n_units;) {
      const int level = factor->level[i];
      double sum = sums[level];
      for (; i < controls->n_units && factor->level[i] == level; i++) {
        sum += controls->root[i] * column[i];
      }
      sums[level] = sum;
    }
    sums += factor->n_levels;
  }
}

Absorber absorber_new(Host *host, const Controls *controls) {
  const size_t n_first = controls->factors[0].n_levels;
  size_t n_rest = 0;
  for (size_t f = 1; f < controls->n_factors; f++) {
    n_rest += controls->factors[f].n_levels;
  }
  const Absorber absorber = {controls,
                             n_rest,
                             HOST_ARRAY(host, n_first, double),
                             HOST_ARRAY(host, n_first, double),
                             HOST_ARRAY(host, n_rest, double),
                             HOST_ARRAY(host, n_rest, double),
                             HOST_ARRAY(host, n_rest, double),
                             HOST_ARRAY(host, n_rest > 0 ? controls->n_units : 0, double),
                             false};
  sum_by_level(controls, 0, 1, controls->root, absorber.mass);
  sum_by_level(controls, 1, controls->n_factors, controls->root, absorber.rest_mass);
  return absorber;
}

static void remove_first(const Absorber *absorber, double *column) {
  const Controls *controls = absorber->controls;
  const Factor *factor = controls->factors;
  sum_by_level(controls, 0, 1, column, absorber->mean);
  for (size_t level = 0; level < factor->n_levels; level++) {
    absorber->mean[level] /= absorber->mass[level] > 0 ? absorber->mass[level] : 1;
  }
  for (size_t i = 0; i < controls->n_units; i++) {
    column[i] -= controls->root[i] * absorber->mean[factor->level[i]];
  }
}

static double inner(size_t n, const double *x, const double *y) {
  double total = 0;
  for (size_t i = 0; i < n; i++) {
    total += x[i] * y[i];
  }
  return total;
}

/* Puts the column's means within the other factors' levels in `gradient`, and returns the sum of
 * squares that each factor alone explains, added over the factors. */
static double level_means(const Absorber *absorber, const double *column) {
  double explained = 0;
  sum_by_level(absorber->controls, 1, absorber->controls->n_factors, column, absorber->gradient);
  for (size_t level = 0; level < absorber->n_rest; level++) {
    const double sum = absorber->gradient[level], mass = absorber->rest_mass[level];
    absorber->gradient[level] = mass > 0 ? sum / mass : 0;
    explained += sum * absorber->gradient[level];
  }
  return explained;
}

static void spread_direction(const Absorber *absorber) {
  const Controls *controls = absorber->controls;
  const double *effect = absorber->direction;
  memset(absorber->image, 0, controls->n_units * sizeof(double));
  for (size_t f = 1; f < controls->n_factors; f++) {
    for (size_t i = 0; i < controls->n_units; i++) {
      absorber->image[i] += controls->root[i] * effect[controls->factors[f].level[i]];
    }
    effect += controls->factors[f].n_levels;
  }
  remove_first(absorber, absorber->image);
}

/* Preconditioned conjugate gradients on the other factors, with the first removed from them. */
static void remove_rest(Absorber *absorber, double *column, double tolerance) {
  const size_t n = absorber->controls->n_units;
  double previous = 1;
  memset(absorber->direction, 0, absorber->n_rest * sizeof(double));
  for (int step = 0; step < MOST_STEPS; step++) {
    const double explained = level_means(absorber, column);
    if (!(explained > tolerance)) {
      return;
    }
    for (size_t level = 0; level < absorber->n_rest; level++) {
      absorber->direction[level] = absorber->gradient[level] +
                                   (step ? explained / previous : 0) * absorber->direction[level];
    }
    spread_direction(absorber);
    const double curvature = inner(n, absorber->image, absorber->image);
    if (!(curvature > FLAT_DIRECTION * explained)) {
      return;
    }
    for (size_t i = 0; i < n; i++) {
      column[i] -= explained / curvature * absorber->image[i];
    }
    previous = explained;
  }
  absorber->stalled = true;
}

void absorb(Absorber *absorber, double *column) {
  remove_first(absorber, column);
  if (absorber->n_rest > 0) {
    /* Removing a large mean leaves a rounding error, which would keep the iteration from
     * converging. A second removal clears it. */
    remove_first(absorber, column);
    remove_rest(absorber, column, CONVERGED * inner(absorber->controls->n_units, column, column));
  }
}
