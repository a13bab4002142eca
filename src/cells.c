#include "cells.h"

#include "threads.h"
#include <string.h>

#define N_PARTS ((size_t)8)

typedef struct {
  FieldWork fields;
  double *exposure, *own, *by_cell;
  int *cell;
} Scratch;

static Scratch *scratch_new(Host *host, const Cells *cells) {
  const size_t n = cells->w->padded;
  Scratch *scratch = HOST_ARRAY(host, host->threads, Scratch);
  for (size_t thread = 0; thread < host->threads; thread++) {
    scratch[thread] = (Scratch){
        field_work_new(host, cells->w), HOST_ARRAY(host, n, double), HOST_ARRAY(host, n, double),
        HOST_ARRAY(host, cells_count(cells), double), HOST_ARRAY(host, n, int)};
  }
  return scratch;
}

static int bin_of(double value, const double *breaks, size_t n_breaks) {
  int bin = 0;
  for (size_t k = 0; k < n_breaks; k++) {
    bin += breaks[k] < value;
  }
  return bin;
}

/* Writes the site's cell under each assignment to scratch->cell. */
static void find_cells(const Cells *cells, size_t site, Scratch *scratch) {
  const Assignments *w = cells->w;
  const double *exposure;
  field_fill(cells->exposure, site, NULL, 1, &scratch->fields, scratch->exposure, &exposure);
  memset(scratch->own, 0, w->padded * sizeof(double));
  for (size_t k = 0; k < cells->n_own; k++) {
    const int source = cells->own[site + cells->n_sites * k];
    if (source >= 0 && (!w->amount || w->amount[source] != 0)) {
      const double times = (double)(k + 1);
      assignments_add(w, scratch->fields.kernels, w->row + source, &times, 1, scratch->own);
    }
  }
  for (size_t b = 0; b < w->count; b++) {
    scratch->cell[b] =
        bin_of(scratch->own[b], cells->own_breaks, cells->n_own_breaks) *
            (int)(cells->n_breaks + 2) +
        (exposure[b] != 0) * (1 + bin_of(exposure[b], cells->breaks, cells->n_breaks));
  }
}

typedef struct {
  const Cells *cells;
  Scratch *scratch;
  double *out;
  int *observed;
  const Weighting *weighting;
  size_t part_length;
} Counting;

static void count_site(void *context, size_t site, size_t thread) {
  const Counting *job = context;
  const Assignments *w = job->cells->w;
  const size_t n_cells = cells_count(job->cells);
  Scratch *scratch = job->scratch + thread;
  find_cells(job->cells, site, scratch);
  memset(scratch->by_cell, 0, n_cells * sizeof(double));
  for (size_t b = 0; b < w->count; b++) {
    scratch->by_cell[scratch->cell[b]] += w->root[b] * w->root[b];
  }
  for (size_t cell = 0; cell < n_cells; cell++) {
    job->out[site + job->cells->n_sites * cell] = scratch->by_cell[cell] / w->mass;
  }
  job->observed[site] = scratch->cell[0] + 1;
}

void cells_probabilities(Host *host, const Cells *cells, double *probability, int *observed) {
  Counting job = {cells, scratch_new(host, cells), probability, observed, NULL, 0};
  threads_run_paced(host, count_site, &job, cells->n_sites);
}

static void add_site(const Counting *job, size_t site, Scratch *scratch, double *sums) {
  const Weighting *weighting = job->weighting;
  const size_t n_cells = cells_count(job->cells), reference = weighting->reference;
  double *inverse = scratch->by_cell;
  for (size_t cell = 0; cell < n_cells; cell++) {
    const double probability = weighting->probability[site + job->cells->n_sites * cell];
    inverse[cell] = probability > 0 ? 1 / probability : 0;
  }
  find_cells(job->cells, site, scratch);
  for (size_t b = 0; b < job->cells->w->count; b++, sums += CELL_SUMS * n_cells) {
    const size_t cell = (size_t)scratch->cell[b];
    const double score = weighting->score[site] * inverse[cell];
    const double mass = weighting->mass[site] * inverse[cell];
    double *own = sums + CELL_SUMS * cell;
    own[0] += score;
    own[1] += mass;
    if (inverse[reference] > 0) {
      own[2] += score;
      own[3] += mass;
    }
    for (size_t other = 0; cell == reference && other < n_cells; other++) {
      if (inverse[other] > 0) {
        sums[CELL_SUMS * other + 4] += score;
        sums[CELL_SUMS * other + 5] += mass;
      }
    }
  }
}

static void add_part(void *context, size_t part, size_t first, size_t last, size_t thread) {
  const Counting *job = context;
  const size_t start = part * job->part_length;
  double *sums = job->out + part * CELL_SUMS * cells_count(job->cells) * job->cells->w->count;
  for (size_t site = start + first; site < least(job->cells->n_sites, start + last); site++) {
    add_site(job, site, job->scratch + thread, sums);
  }
}

void cells_sums(Host *host, const Cells *cells, const Weighting *weighting, double *out) {
  const size_t length = CELL_SUMS * cells_count(cells) * cells->w->count;
  Counting job = {cells,
                  scratch_new(host, cells),
                  HOST_ARRAY(host, N_PARTS * length, double),
                  NULL,
                  weighting,
                  divide_up(cells->n_sites, N_PARTS)};
  memset(job.out, 0, N_PARTS * length * sizeof(double));
  threads_run_tasks(host, add_part, &job, N_PARTS, job.part_length);
  for (size_t part = 0; part < N_PARTS; part++) {
    for (size_t k = 0; k < length; k++) {
      out[k] += job.out[part * length + k];
    }
  }
}
