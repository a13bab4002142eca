/* Assignments: how they are stored and how the built-in designs draw them. */
#ifndef SPILLGMM_ASSIGNMENT_H
#define SPILLGMM_ASSIGNMENT_H

#include "host.h"

/* Sources that always share their treatment, such as those of one cluster, share one row.
 * Assignment 0 is the observed one. Exactly one of `bits` and `doses` is set. */
typedef struct {
  size_t count, padded, n_rows, n_sources;
  const unsigned char *bits; /* padded / 8 bytes to a row, lowest bit first */
  const double *doses;       /* count to a row */
  const int *row;            /* of each source */
  const double *amount;      /* multiplies each source's treatment; NULL for 1 */
  const double *root;        /* square root of each assignment's weight; 0 in the padding */
  double mass;               /* sum of the weights */
  bool weighted;             /* false if every weight is 1 */
} Assignments;

static inline bool bit_at(const unsigned char *row, size_t b) { return row[b / 8] >> b % 8 & 1; }
static inline void set_bit(unsigned char *row, size_t b) {
  row[b / 8] |= (unsigned char)(1U << b % 8);
}

static inline double assignment_at(const Assignments *w, size_t row, size_t b) {
  return w->bits ? bit_at(w->bits + row * (w->padded / 8), b) : w->doses[row * w->count + b];
}

/* The sums of some rows of these assignments. `job.bits` is ignored. Thread-safe. */
void assignments_add_several(const Assignments *w, const Kernels *kernels, RowSums job);

/* out += sum over k of coef[k] * (row rows[k]) */
static inline void assignments_add(const Assignments *w, const Kernels *kernels, const int *rows,
                                   const double *coef, size_t count, double *out) {
  assignments_add_several(w, kernels, (RowSums){rows, count, coef, 0, out, 1, NULL});
}

/* For each of the `n_columns` of `coef`, which is w->n_rows long: its sum with the rows' treatment
 * under each assignment. `out` is w->count x n_columns. Main thread only. */
void assignments_sum(Host *host, const Assignments *w, const double *coef, size_t n_columns,
                     double *out);

/* Rows sit in groups and groups in blocks, each in one run: group g holds the rows from
 * group_start[g] up to group_start[g + 1]. */
typedef struct {
  size_t n_blocks;
  const int *block_start, *group_start;
  const double *share; /* of each group */
} Lottery;

/* For each of `count` assignments, permutes the groups' shares within blocks and treats that
 * share of each group, rounding at random. `bits` must be zeroed. Main thread only. */
void sample_shares(Host *host, const Lottery *lottery, size_t count, unsigned char *bits);

/* For each of `count` assignments, permutes `values` within blocks. Main thread only. */
void sample_permutations(Host *host, const int *block_start, size_t n_blocks, const double *values,
                         size_t count, double *doses);

#endif
