/* projection_cells(): the fit is the mean within each group of assignments that agree on every
 * conditioning variable. */
#include "projection_kinds.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

/* Values within this relative distance share a group, since sums of the same weights in another
 * order differ by rounding. */
#define SAME_VALUE 1e-11

static int compare_keys(const void *a, const void *b) {
  const Keyed *x = a, *y = b;
  if (x->group != y->group) {
    return x->group < y->group ? -1 : 1;
  }
  if (x->value != y->value) {
    return x->value < y->value ? -1 : 1;
  }
  return (x->index > y->index) - (x->index < y->index);
}

/* Splits each group by one more variable, and leaves the keys sorted by group. */
static void split_groups(Keyed *keys, size_t count, const double *values) {
  for (size_t k = 0; k < count; k++) {
    const double value = values[keys[k].index];
    keys[k].value = isnan(value) ? 0 : value;
  }
  qsort(keys, count, sizeof(Keyed), compare_keys);
  Keyed previous = keys[0];
  int group = 0;
  for (size_t k = 0; k < count; k++) {
    group += keys[k].group != previous.group ||
             keys[k].value - previous.value > SAME_VALUE * fabs(keys[k].value);
    previous = keys[k];
    keys[k].group = group;
  }
}

static void remove_group_mean(const Keyed *keys, size_t count, const double *root,
                              const double *psi, double *left) {
  double mass = 0, total = 0;
  for (size_t k = 0; k < count; k++) {
    const int b = keys[k].index;
    mass += root[b] * root[b];
    total += root[b] * psi[b];
  }
  for (size_t k = 0; k < count; k++) {
    const int b = keys[k].index;
    left[b] = psi[b] - root[b] * total / mass;
  }
}

void project_cells(const Projection *projection, Site *site, ProjectionWork *work) {
  const Assignments *w = projection->w;
  Keyed *keys = work->keys;
  for (size_t b = 0; b < w->count; b++) {
    keys[b] = (Keyed){0, 0, (int)b};
  }
  for (size_t v = 0; v < projection->terms.n_variables; v++) {
    split_groups(keys, w->count, site->values[v]);
  }
  memset(work->left, 0, projection->n_psi * w->padded * sizeof(double));
  for (size_t first = 0, end = 0; first < w->count; first = end) {
    while (end < w->count && keys[end].group == keys[first].group) {
      end++;
    }
    for (size_t m = 0; m < projection->n_psi; m++) {
      remove_group_mean(keys + first, end - first, w->root, site->psi[m],
                        work->left + m * w->padded);
    }
  }
  store_left(projection, site, work);
}
