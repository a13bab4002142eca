#include "wide.h"

#include "blas.h"
#include <math.h>
#include <string.h>

/* With fewer moments, storing the scores costs more than BLAS saves. */
#define FEWEST_MOMENTS ((size_t)40)
/* BLAS reads and writes all the products once for each batch, so a batch should not be small. */
#define BATCH_CLUSTERS ((size_t)48)
/* The points of a chunk share the cost of loading each site, and may take this much between them.
 */
#define CHUNK_BYTES 5e8
/* The rest of the memory limit is left for the sweep. */
#define MEMORY_SHARE 0.25

static size_t block_length(const Wide *wide) { return BLOCK * wide->n * (wide->n + 1) / 2; }

const Wide *wide_new(Host *host, const Pass *pass) {
  const size_t n = pass->n_moments, padded = pass->w->padded;
  if (!host->tuned_blas || pass->statistic != STATISTIC_QUADRATIC || n < FEWEST_MOMENTS) {
    return NULL;
  }
  const size_t batch_size = even_size(pass->n_clusters, BATCH_CLUSTERS);
  const double batch_length = (double)n * (double)padded * (double)batch_size;
  const double item_length = 2 * batch_length + (double)padded * (double)(n * (n + 1)) / 2;
  const double point_bytes = item_length * (double)pass->n_outcomes * sizeof(double);
  const double room = MEMORY_SHARE * host->bytes_left;
  if (batch_length > (double)BLAS_MOST || point_bytes > room) {
    return NULL;
  }
  const size_t most_points = greatest(1, (size_t)(fmin(CHUNK_BYTES, room) / point_bytes));
  Wide *wide = HOST_ARRAY(host, 1, Wide);
  *wide = (Wide){.n = n,
                 .padded = padded,
                 .n_clusters = pass->n_clusters,
                 .batch_size = batch_size,
                 .chunk_size = even_size(pass->n_points, least(most_points, FEW_POINTS))};
  const size_t n_items = wide->chunk_size * pass->n_outcomes;
  wide->scores = HOST_ARRAY(host, n_items * 2 * batch_size * padded * n, double);
  wide->products = HOST_ARRAY(host, n_items * padded / BLOCK * block_length(wide), double);
  wide->scratch = HOST_ARRAY(host, host->threads * block_length(wide), double);
  return wide;
}

double *wide_scores(const Wide *wide, size_t item, size_t cluster) {
  const size_t both = 2 * wide->batch_size;
  return wide->scores + (item * both + cluster % both) * wide->padded * wide->n;
}

double *wide_products(const Wide *wide, size_t item) {
  return wide->products + item * wide->padded / BLOCK * block_length(wide);
}

/* Two assignments share an (n + 1) x n matrix: one has its upper triangle, and one what is below.
 */
static Triangle triangle_of(size_t n, double *block, size_t b) {
  return (Triangle){b % 2 ? 'L' : 'U', block + b / 2 * n * (n + 1) + b % 2, n + 1};
}

void wide_multiply(const Wide *wide, size_t item, size_t batch, size_t block) {
  const size_t n = wide->n, first = batch * wide->batch_size;
  const size_t count = least(wide->batch_size, wide->n_clusters - first);
  const double *scores = wide_scores(wide, item, first) + block * BLOCK * n;
  double *products = wide_products(wide, item) + block * block_length(wide);
  const int threads = blas_begin();
  for (size_t b = 0; b < BLOCK; b++) {
    outer_products(n, count, scores + b * n, wide->padded * n, batch > 0,
                   triangle_of(n, products, b));
  }
  blas_end(threads);
}

void wide_interleave(const Wide *wide, size_t item, size_t thread) {
  const size_t n = wide->n, length = block_length(wide);
  double *copy = wide->scratch + thread * length, *out = wide_products(wide, item);
  for (size_t block = 0; block < wide->padded / BLOCK; block++) {
    memcpy(copy, out, length * sizeof(double));
    for (size_t i = 0; i < n; i++) {
      for (size_t j = 0; j <= i; j++, out += BLOCK) {
        for (size_t b = 0; b < BLOCK; b += 2) {
          out[b] = triangle_of(n, copy, b).values[j + (n + 1) * i];
          out[b + 1] = triangle_of(n, copy, b + 1).values[i + (n + 1) * j];
        }
      }
    }
  }
}
