#include "cells.h"

#include "threads.h"
#include <limits.h>
#include <string.h>

/* Each part has sums of its own, which cost as much to clear and gather as a few hundred sites. */
#define MOST_PARTS ((size_t)8)
#define PART_SITES ((size_t)4096)

/* With this many cells or fewer, to count each in turn among bytes is quicker than a histogram. */
#define FEW_CELLS ((size_t)24)

/* A part sums pairs of score and mass, for each assignment within each of these, within cells. */
enum { MISSES_REFERENCE, REACHES_REFERENCE, IN_REFERENCE, N_KINDS };

/* A histogram is kept in several copies, so that an addition need not wait for the last. */
#define COPIES ((size_t)4)

typedef struct {
  FieldWork fields;
  double *own, *by_cell, **targets;
  int *own_cell, *code;
  unsigned char *bytes; /* the codes again, if they fit */
} Scratch;

static Scratch *scratch_new(Host *host, const Cells *cells) {
  const size_t n = cells->w->padded, n_cells = cells_count(cells);
  Scratch *scratch = HOST_ARRAY(host, host->threads, Scratch);
  for (size_t thread = 0; thread < host->threads; thread++) {
    scratch[thread] = (Scratch){.fields = field_work_new(host, cells->w),
                                .own = HOST_ARRAY(host, n, double),
                                .by_cell = HOST_ARRAY(host, COPIES * n_cells, double),
                                .targets = HOST_ARRAY(host, n_cells, double *),
                                .own_cell = HOST_ARRAY(host, n, int),
                                .code = HOST_ARRAY(host, n, int),
                                .bytes = HOST_ARRAY(host, n, unsigned char)};
  }
  return scratch;
}

typedef struct {
  const Cells *cells;
  Scratch *scratch;
  double *out;
  int *observed;
  unsigned char *codes;
  const Weighting *weighting;
  size_t part_length;
} Counting;

/* One site, as its columns stream in. */
typedef struct {
  const Counting *job;
  Scratch *scratch;
  size_t site;
} Visit;

/* Writes what own treatment adds to the site's cell to scratch->own_cell. */
static void find_own_cells(const Cells *cells, size_t site, Scratch *scratch) {
  const Assignments *w = cells->w;
  memset(scratch->own, 0, w->padded * sizeof(double));
  memset(scratch->own_cell, 0, w->padded * sizeof(int));
  for (size_t k = 0; k < cells->n_own; k++) {
    const int source = cells->own[site + cells->n_sites * k];
    if (source >= 0 && (!w->amount || w->amount[source] != 0)) {
      const double times = (double)(k + 1);
      assignments_add(w, scratch->fields.kernels, w->row + source, &times, 1, scratch->own);
    }
  }
  int *own_cell = scratch->own_cell;
  scratch->fields.kernels->bins(w->padded,
                                &(Binning){scratch->own, 1, cells->own_breaks, cells->n_own_breaks,
                                           false, own_cell, own_cell});
  const int step = (int)cells->n_breaks + 2;
  for (size_t b = 0, n = w->padded; b < n; b++) {
    own_cell[b] *= step;
  }
}

/* Writes the site's cell under each assignment to scratch->code. */
static void find_cells(void *context, size_t column, const double *values, double divisor) {
  (void)column;
  const Visit *visit = context;
  const Cells *cells = visit->job->cells;
  if (values) {
    visit->scratch->fields.kernels->bins(
        cells->w->padded, &(Binning){values, divisor, cells->breaks, cells->n_breaks, true,
                                     visit->scratch->own_cell, visit->scratch->code});
  }
}

/* The weight of the assignments in each cell, to every `step`-th entry of `out`. */
static void weigh_cells(const Visit *visit, double *out, size_t step) {
  const Cells *cells = visit->job->cells;
  const size_t n_cells = cells_count(cells);
  double *restrict by_cell = memset(visit->scratch->by_cell, 0, COPIES * n_cells * sizeof(double));
  const int *restrict code = visit->scratch->code;
  const double *restrict root = cells->w->root;
  /* The padding has no weight. */
  for (size_t b = 0; b < cells->w->padded; b += COPIES) {
    by_cell[COPIES * (size_t)code[b]] += root[b] * root[b];
    by_cell[COPIES * (size_t)code[b + 1] + 1] += root[b + 1] * root[b + 1];
    by_cell[COPIES * (size_t)code[b + 2] + 2] += root[b + 2] * root[b + 2];
    by_cell[COPIES * (size_t)code[b + 3] + 3] += root[b + 3] * root[b + 3];
  }
  for (size_t k = 0; k < n_cells; k++, by_cell += COPIES) {
    out[k * step] = (by_cell[0] + by_cell[1] + by_cell[2] + by_cell[3]) / cells->w->mass;
  }
}

static size_t count_equal(const unsigned char *bytes, size_t count, unsigned char value) {
  typedef unsigned char Bytes __attribute__((vector_size(BLOCK), aligned(1), may_alias));
  size_t total = 0, b = 0;
  while (b + BLOCK <= count) {
    Bytes lanes = {0};
    for (const size_t end = least(count, b + UCHAR_MAX * BLOCK); b + BLOCK <= end; b += BLOCK) {
      lanes -= (Bytes)(*(const Bytes *)(bytes + b) == value);
    }
    for (size_t j = 0; j < BLOCK; j++) {
      total += lanes[j];
    }
  }
  for (; b < count; b++) {
    total += bytes[b] == value;
  }
  return total;
}

static void count_column(void *context, size_t column, const double *values, double divisor) {
  find_cells(context, column, values, divisor);
  const Visit *visit = context;
  const Counting *job = visit->job;
  const Assignments *w = job->cells->w;
  const size_t n = w->padded, n_cells = cells_count(job->cells), n_sites = job->cells->n_sites;
  const int *restrict code = visit->scratch->code;
  unsigned char *bytes =
      job->codes ? job->codes + n * (visit->site + n_sites * column) : visit->scratch->bytes;
  for (size_t b = 0; b < n; b += BLOCK) {
    unsigned char block[BLOCK];
    for (size_t j = 0; j < BLOCK; j++) {
      block[j] = (unsigned char)code[b + j];
    }
    memcpy(bytes + b, block, BLOCK);
  }
  job->observed[visit->site + n_sites * column] = code[0] + 1;
  double *out = job->out + visit->site + n_sites * n_cells * column;
  if (w->weighted || n_cells > FEW_CELLS) {
    weigh_cells(visit, out, n_sites);
    return;
  }
  for (size_t k = 0, left = w->count; k < n_cells && left > 0; k++) {
    const size_t count = count_equal(bytes, w->count, (unsigned char)k);
    out[k * n_sites] = (double)count / w->mass;
    left -= count;
  }
}

static void count_site(void *context, size_t site, size_t thread) {
  const Counting *job = context;
  Scratch *scratch = job->scratch + thread;
  find_own_cells(job->cells, site, scratch);
  field_stream(job->cells->exposure, site, NULL, job->cells->exposure->n_columns, &scratch->fields,
               count_column, &(Visit){job, scratch, site});
}

void cells_probabilities(Host *host, const Cells *cells, double *probability, int *observed,
                         unsigned char *codes) {
  Counting job = {cells, scratch_new(host, cells), probability, observed, codes, NULL, 0};
  threads_run_paced(host, count_site, &job, cells->n_sites);
}

/* As find_cells(), at the weighting's column. */
static void recall_cells(const Counting *job, size_t site, Scratch *scratch) {
  const Weighting *weighting = job->weighting;
  const size_t n = job->cells->w->padded;
  if (!weighting->codes) {
    find_own_cells(job->cells, site, scratch);
    field_stream(job->cells->exposure, site, &weighting->column, 1, &scratch->fields, find_cells,
                 &(Visit){job, scratch, site});
    return;
  }
  int *code = scratch->code;
  for (size_t b = 0; b < n; b += BLOCK) {
    unsigned char bytes[BLOCK];
    memcpy(bytes, weighting->codes + n * site + b, BLOCK);
    for (size_t j = 0; j < BLOCK; j++) {
      code[b + j] = bytes[j];
    }
  }
}

static double *pairs_of(const Cells *cells, double *sums, size_t cell, size_t kind) {
  return sums + (kind + N_KINDS * cell) * 2 * cells->w->padded;
}

static double probability_of(const Counting *job, size_t site, size_t cell) {
  return job->weighting->probability[site + job->cells->n_sites * cell];
}

/* The reference's sums count for every cell that their site can reach. Consecutive sites mostly
 * reach the same cells, so those sums wait in the reference's spare place until that changes. */
static void settle_reference(const Counting *job, size_t site, Scratch *scratch, double *sums) {
  const Cells *cells = job->cells;
  double *waiting = pairs_of(cells, sums, job->weighting->reference, MISSES_REFERENCE);
  size_t count = 0;
  for (size_t cell = 0; cell < cells_count(cells); cell++) {
    scratch->by_cell[count] = 1;
    scratch->targets[count] = pairs_of(cells, sums, cell, IN_REFERENCE);
    count += probability_of(job, site, cell) > 0;
  }
  scratch->fields.kernels->combine(
      2 * cells->w->padded,
      &(Combination){scratch->targets, (const double *const *)scratch->targets, count, BLOCK,
                     (const double *const *)&waiting, 1, scratch->by_cell});
  memset(waiting, 0, 2 * cells->w->padded * sizeof(double));
}

static void add_site(const Counting *job, size_t site, bool is_last, Scratch *scratch,
                     double *sums) {
  const Cells *cells = job->cells;
  const Weighting *weighting = job->weighting;
  const bool reaches = probability_of(job, site, weighting->reference) > 0;
  bool settles = is_last;
  for (size_t cell = 0; cell < cells_count(cells); cell++) {
    const double probability = probability_of(job, site, cell);
    const double inverse = probability > 0 ? 1 / probability : 0;
    scratch->by_cell[2 * cell] = weighting->score[site] * inverse;
    scratch->by_cell[2 * cell + 1] = weighting->mass[site] * inverse;
    scratch->targets[cell] =
        pairs_of(cells, sums, cell,
                 reaches && cell != weighting->reference ? REACHES_REFERENCE : MISSES_REFERENCE);
    settles = settles || (probability > 0) != (probability_of(job, site + 1, cell) > 0);
  }
  recall_cells(job, site, scratch);
  const int *code = scratch->code;
  const double *by_cell = scratch->by_cell;
  double *const *targets = scratch->targets;
  /* What this adds to the padding is never read. */
  for (size_t b = 0, n = cells->w->padded; b < n; b += BLOCK) {
    EACH (j, BLOCK) {
      const size_t cell = (size_t)code[b + j];
      ((Two *)targets[cell])[b + j] += ((const Two *)by_cell)[cell];
    }
  }
  if (settles && reaches) {
    settle_reference(job, site, scratch, sums);
  }
}

static size_t part_size(const Cells *cells) {
  return 2 * cells->w->padded * N_KINDS * cells_count(cells);
}

static void add_part(void *context, size_t part, size_t first, size_t last, size_t thread) {
  const Counting *job = context;
  const size_t start = part * job->part_length;
  const size_t end = least(job->cells->n_sites, start + job->part_length);
  double *sums = job->out + part * part_size(job->cells);
  for (size_t site = start + first; site < least(end, start + last); site++) {
    add_site(job, site, site + 1 == end, job->scratch + thread, sums);
  }
}

void cells_sums(Host *host, const Cells *cells, const Weighting *weighting, double *out) {
  const size_t n_cells = cells_count(cells), length = part_size(cells);
  const size_t n_parts = least(MOST_PARTS, 2 * divide_up(cells->n_sites + 1, 2 * PART_SITES));
  Counting job = {cells,
                  scratch_new(host, cells),
                  HOST_ARRAY(host, n_parts * length, double),
                  NULL,
                  NULL,
                  weighting,
                  divide_up(cells->n_sites, n_parts)};
  memset(job.out, 0, n_parts * length * sizeof(double));
  threads_run_tasks(host, add_part, &job, n_parts, job.part_length);
  for (size_t task = 0; task < n_parts * n_cells; task++) {
    const size_t cell = task % n_cells;
    double *sums = job.out + task / n_cells * length;
    const double *misses = pairs_of(cells, sums, cell, MISSES_REFERENCE);
    const double *other = pairs_of(cells, sums, cell, IN_REFERENCE);
    const double *reaches =
        cell == weighting->reference ? other : pairs_of(cells, sums, cell, REACHES_REFERENCE);
    for (size_t k = 0; k < 2 * cells->w->count; k++) {
      double *to = out + CELL_SUMS * (cell + n_cells * (k / 2)) + k % 2;
      to[0] += misses[k] + reaches[k];
      to[2] += reaches[k];
      to[4] += other[k];
    }
  }
}
