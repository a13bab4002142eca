#include "assignment.h"

#include "threads.h"
#include <math.h>
#include <string.h>

#define PAUSE_EVERY ((size_t)1 << 22)

/* A share times a count that is this near a whole number, relative to its size, is that number. */
#define NEARLY_WHOLE 1e-9

static void add_doses(const Assignments *w, const Kernels *kernels, const int *rows,
                      const double *coef, size_t count, double *out) {
  const size_t whole = w->count / BLOCK * BLOCK;
  for (size_t b = whole; b < w->count; b++) {
    double sum = out[b];
    for (size_t k = 0; k < count; k++) {
      sum += coef[k] * w->doses[(size_t)rows[k] * w->count + b];
    }
    out[b] = sum;
  }
  for (size_t first = 0; first < count && whole > 0; first += 8) {
    const size_t n_x = least(8, count - first);
    const double *x[8];
    for (size_t k = 0; k < n_x; k++) {
      x[k] = w->doses + (size_t)rows[first + k] * w->count;
    }
    const double *base = out;
    kernels->combine(whole, &(Combination){&out, &base, 1, BLOCK, x, n_x, coef + first});
  }
}

void assignments_add_several(const Assignments *w, const Kernels *kernels, RowSums job) {
  for (size_t j = 0; j < job.n_out && !w->bits; j++) {
    add_doses(w, kernels, job.rows, job.coef + job.coef_step * j, job.n_rows,
              job.out + w->padded * j);
  }
  /* A few rows at a time, so that they stay in the first-level cache from block to block. */
  for (size_t k = 0; k < job.n_rows && w->bits; k += 64) {
    kernels->add_bits(w->padded, &(RowSums){job.rows + k, least(64, job.n_rows - k), job.coef + k,
                                            job.coef_step, job.out, job.n_out, w->bits});
  }
}

/* A task is a few columns, and a step is as many rows as stay in the cache. */
#define TASK_COLUMNS ((size_t)6)
#define STEP_ROWS ((size_t)256)

typedef struct {
  const Assignments *w;
  const Kernels *kernels;
  const double *coef;
  size_t n_columns;
  double *sums; /* padded */
} Summing;

static void sum_rows(void *context, size_t task, size_t first, size_t last, size_t thread) {
  (void)thread;
  const Summing *job = context;
  const size_t n_rows = job->w->n_rows, column = task * TASK_COLUMNS;
  for (size_t from = first * STEP_ROWS; from < least(last * STEP_ROWS, n_rows); from += STEP_ROWS) {
    int rows[STEP_ROWS];
    const size_t count = least(STEP_ROWS, n_rows - from);
    for (size_t k = 0; k < count; k++) {
      rows[k] = (int)(from + k);
    }
    assignments_add_several(job->w, job->kernels,
                            (RowSums){rows, count, job->coef + from + n_rows * column, n_rows,
                                      job->sums + job->w->padded * column,
                                      least(TASK_COLUMNS, job->n_columns - column), NULL});
  }
}

void assignments_sum(Host *host, const Assignments *w, const double *coef, size_t n_columns,
                     double *out) {
  Summing job = {w, host->kernels, coef, n_columns,
                 HOST_ARRAY(host, w->padded * n_columns, double)};
  memset(job.sums, 0, w->padded * n_columns * sizeof(double));
  threads_run_tasks(host, sum_rows, &job, divide_up(n_columns, TASK_COLUMNS),
                    divide_up(w->n_rows, STEP_ROWS));
  for (size_t column = 0; column < n_columns; column++) {
    memcpy(out + w->count * column, job.sums + w->padded * column, w->count * sizeof(double));
  }
}

static void pause_now_and_then(const Host *host, size_t *work, size_t added) {
  *work += added;
  if (*work >= PAUSE_EVERY) {
    *work = 0;
    host_pause(host, 0);
  }
}

/* Fills out[i * count + b] with a fresh permutation of the n values for each b. */
static void permute(const Host *host, const double *values, size_t n, size_t count, double *out,
                    size_t *work) {
  for (size_t i = 0; i < n; i++) {
    for (size_t b = 0; b < count; b++) {
      const size_t other = i == 0 ? 0 : host_index(i + 1);
      out[i * count + b] = other == i ? values[i] : out[other * count + b];
      out[other * count + b] = values[i];
    }
    pause_now_and_then(host, work, count);
  }
}

static size_t round_at_random(double expected) {
  const double nearest = floor(expected + 0.5);
  if (fabs(expected - nearest) < NEARLY_WHOLE * (1 + expected)) {
    return (size_t)nearest;
  }
  return (size_t)floor(expected + host_uniform());
}

/* Selection sampling takes each row with probability wanted / left. It fills a row for all
 * assignments before it moves on, which is the order that they have in memory. */
static void treat_row(size_t left, size_t *wanted, size_t count, unsigned char *row) {
  for (size_t b = 0; b < count; b++) {
    bool taken = wanted[b] >= left;
    if (wanted[b] > 0 && wanted[b] < left) {
      taken = host_uniform() * (double)left < (double)wanted[b];
    }
    row[b / 8] |= (unsigned char)((unsigned)taken << b % 8);
    wanted[b] -= taken;
  }
}

void sample_shares(Host *host, const Lottery *lottery, size_t count, unsigned char *bits) {
  size_t most_groups = 0, work = 0;
  for (size_t k = 0; k < lottery->n_blocks; k++) {
    most_groups =
        greatest(most_groups, (size_t)(lottery->block_start[k + 1] - lottery->block_start[k]));
  }
  double *shares = HOST_ARRAY(host, most_groups * count, double);
  size_t *wanted = HOST_ARRAY(host, count, size_t);
  const size_t row_bytes = padded_length(count) / 8;

  for (size_t k = 0; k < lottery->n_blocks; k++) {
    const size_t first = (size_t)lottery->block_start[k];
    const size_t n_groups = (size_t)lottery->block_start[k + 1] - first;
    permute(host, lottery->share + first, n_groups, count, shares, &work);
    for (size_t g = 0; g < n_groups; g++) {
      const size_t start = (size_t)lottery->group_start[first + g];
      const size_t end = (size_t)lottery->group_start[first + g + 1];
      for (size_t b = 0; b < count; b++) {
        wanted[b] = round_at_random(shares[g * count + b] * (double)(end - start));
      }
      for (size_t row = start; row < end; row++) {
        treat_row(end - row, wanted, count, bits + row * row_bytes);
        pause_now_and_then(host, &work, count);
      }
    }
  }
}

void sample_permutations(Host *host, const int *block_start, size_t n_blocks, const double *values,
                         size_t count, double *doses) {
  size_t work = 0;
  for (size_t k = 0; k < n_blocks; k++) {
    const size_t first = (size_t)block_start[k];
    permute(host, values + first, (size_t)block_start[k + 1] - first, count, doses + first * count,
            &work);
  }
}
