/* What exposure.c needs of the fields that weight a site's neighbours by distance. */
#ifndef SPILLGMM_EXPOSURE_KERNEL_H
#define SPILLGMM_EXPOSURE_KERNEL_H

#include "exposure.h"

/* Up to MOST_DECAYS columns are summed together, while they have at most MOST_WEIGHTS weights. */
#define MOST_DECAYS ((size_t)6)
#define MOST_WEIGHTS ((size_t)1 << 15)

static inline size_t column_at(const int *columns, size_t k) {
  return columns ? (size_t)columns[k] : k;
}

/* Writes the sources that a kernel's first column counts for a site to search->found, in no order,
 * and returns their number. Thread-safe. */
size_t kernel_neighbours(const Field *field, size_t site, Search *search);

/* field_stream() for a kernel. */
void kernel_stream(const Field *field, size_t site, const int *columns, size_t count,
                   FieldWork *work, Take take, void *context);

#endif
