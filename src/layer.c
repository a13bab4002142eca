#include "layer.h"

#include "threads.h"
#include <math.h>

/* A patch of sites by assignments, whose cache lines are read and written whole. */
#define PATCH_SITES ((size_t)128)
#define PATCH_COUNT ((size_t)16)

static void fill_sites(void *context, size_t item, size_t thread) {
  const Layer layer = *(const Layer *)context;
  const size_t end = least(layer.n_sites, (item + 1) * PATCH_SITES);
  (void)thread;
  for (size_t first = 0; first < layer.count; first += PATCH_COUNT) {
    const size_t last = least(layer.count, first + PATCH_COUNT);
    for (size_t site = item * PATCH_SITES; site < end; site++) {
      const double *from = layer.values + layer.rows[site];
      double *range = layer.range + 2 * site;
      double low = first > 0 ? range[0] : from[0], high = first > 0 ? range[1] : from[0];
      int bad = 0;
      for (size_t b = first; b < last; b++) {
        const double value = from[layer.n_rows * b];
        layer.out[b + layer.count * site] = value;
        low = value < low ? value : low;
        high = value > high ? value : high;
        bad |= !(fabs(value) <= LARGEST_VALUE);
      }
      range[0] = low;
      range[1] = high;
      layer.bad[site] |= bad;
    }
  }
}

void layer_fill(const Host *host, Layer *layer) {
  threads_run_paced(host, fill_sites, layer, divide_up(layer->n_sites, PATCH_SITES));
}
