#include "exposure.h"

#include "exposure_kernel.h"
#include "threads.h"
#include <string.h>

FieldWork field_work_new(Host *host, const Assignments *w) {
  const size_t one = padded_length(w->n_sources);
  const size_t room = greatest(one, least(MOST_DECAYS * one, MOST_WEIGHTS));
  const FieldWork work = {w,
                          host->kernels,
                          search_new(host, w->n_sources),
                          HOST_ARRAY(host, w->n_rows, int),
                          HOST_ARRAY(host, w->n_rows + 1, int),
                          HOST_ARRAY(host, w->n_sources, int),
                          HOST_ARRAY(host, greatest(w->n_rows, room), double),
                          HOST_ARRAY(host, MOST_DECAYS * w->padded, double),
                          HOST_ARRAY(host, room, double),
                          HOST_ARRAY(host, MAX_LAYERS, const double *)};
  memset(work.slot, -1, w->n_rows * sizeof(int));
  return work;
}

static void fill_own(const Field *field, size_t site, const FieldWork *work, double *out) {
  const Assignments *w = work->w;
  const int source = field->own[site];
  memset(out, 0, w->padded * sizeof(double));
  if (source >= 0) {
    const double amount = w->amount ? w->amount[source] : 1;
    assignments_add(w, work->kernels, w->row + source, &amount, 1, out);
  }
}

static void fill_dense(const Field *field, size_t site, size_t column, const FieldWork *work,
                       double *out) {
  const size_t count = work->w->count, whole = count / BLOCK * BLOCK;
  memset(out + whole, 0, (work->w->padded - whole) * sizeof(double));
  if (!field->mixing) {
    memcpy(out, field->layers[column] + site * count, count * sizeof(double));
    const double shift = field->shift ? field->shift[column + field->n_layers * site] : 0;
    for (size_t b = 0; b < count && shift != 0; b++) {
      out[b] -= shift;
    }
    return;
  }
  const double *coef = field->mixing + field->n_layers * column;
  for (size_t k = 0; k < field->n_layers; k++) {
    work->layers[k] = field->layers[k] + site * count;
    for (size_t b = whole; b < count; b++) {
      out[b] += coef[k] * work->layers[k][b];
    }
  }
  work->kernels->combine(whole,
                         &(Combination){&out, NULL, 1, BLOCK, work->layers, field->n_layers, coef});
}

static void fill_column(const Field *field, size_t site, size_t column, const FieldWork *work,
                        double *out) {
  if (field->kind == FIELD_OWN) {
    fill_own(field, site, work, out);
  } else {
    fill_dense(field, site, column, work, out);
  }
}

void field_stream(const Field *field, size_t site, const int *columns, size_t count,
                  FieldWork *work, Take take, void *context) {
  if (field->kind == FIELD_KERNEL) {
    kernel_stream(field, site, columns, count, work, take, context);
    return;
  }
  for (size_t k = 0; k < count; k++) {
    fill_column(field, site, column_at(columns, k), work, work->running);
    take(context, k, work->running, 1);
  }
}

typedef struct {
  const FieldWork *work;
  double *storage;
  const double **out;
} Filling;

static void store_column(void *context, size_t k, const double *values, double divisor) {
  Filling *filling = context;
  const size_t n = filling->work->w->padded;
  filling->out[k] = values ? filling->storage : filling->out[k - 1];
  if (values && divisor == 1) {
    memcpy(filling->storage, values, n * sizeof(double));
  } else if (values) {
    filling->work->kernels->divide(n, values, divisor, filling->storage);
  }
  filling->storage += values ? n : 0;
}

void field_fill(const Field *field, size_t site, const int *columns, size_t count, FieldWork *work,
                double *storage, const double **out) {
  if (field->kind == FIELD_KERNEL) {
    kernel_stream(field, site, columns, count, work, store_column, &(Filling){work, storage, out});
    return;
  }
  for (size_t k = 0; k < count; k++, storage += work->w->padded) {
    fill_column(field, site, column_at(columns, k), work, storage);
    out[k] = storage;
  }
}

typedef struct {
  const Field *field;
  FieldWork *work;
  double *storage;
  const double **columns;
  bool as_range;
  double *const *out;
} Export;

static void find_range(const double *x, size_t count, double *out) {
  double low = x[0], high = x[0];
  for (size_t b = 1; b < count; b++) {
    low = x[b] < low ? x[b] : low;
    high = x[b] > high ? x[b] : high;
  }
  out[0] = low;
  out[1] = high;
}

static void export_site(void *context, size_t site, size_t thread) {
  const Export *job = context;
  const Assignments *w = job->work->w;
  const size_t n_columns = job->field->n_columns;
  const double **columns = job->columns + thread * n_columns;
  field_fill(job->field, site, NULL, n_columns, job->work + thread,
             job->storage + thread * n_columns * w->padded, columns);
  for (size_t c = 0; c < n_columns; c++) {
    if (job->as_range) {
      find_range(columns[c], w->count, job->out[c] + 2 * site);
    } else {
      memcpy(job->out[c] + site * w->count, columns[c], w->count * sizeof(double));
    }
  }
}

void field_values(Host *host, const Assignments *w, const Field *field, size_t n_sites,
                  bool as_range, double *const *out) {
  const size_t n_vectors = host->threads * field->n_columns;
  Export job = {field,
                HOST_ARRAY(host, host->threads, FieldWork),
                HOST_ARRAY(host, n_vectors * w->padded, double),
                HOST_ARRAY(host, n_vectors, const double *),
                as_range,
                out};
  for (size_t thread = 0; thread < host->threads; thread++) {
    job.work[thread] = field_work_new(host, w);
  }
  threads_run_paced(host, export_site, &job, n_sites);
}
