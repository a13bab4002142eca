#include "terms.h"

#include "threads.h"
#include <string.h>

void variables_fill(const Variables *variables, size_t site, FieldWork *work, double *storage,
                    const double **values) {
  for (size_t v = 0; v < variables->n_held; v++) {
    field_fill(variables->held + v, site, NULL, 1, work, storage + v * work->w->padded, values + v);
  }
}

const double *term_values(const Kernels *kernels, size_t n, const Terms *terms, size_t term,
                          const double *const *values, const double *root, double *storage) {
  const int *powers = terms->powers + term * terms->n_variables;
  const double *so_far = root;
  for (size_t v = 0; v < terms->n_variables; v++) {
    if (powers[v] == NONZERO) {
      kernels->nonzero(n, values[v], so_far, storage);
      so_far = storage;
    }
    for (int power = 0; power < powers[v]; power++) {
      if (so_far) {
        kernels->multiply(n, values[v], so_far, storage);
      }
      so_far = so_far ? storage : values[v];
    }
  }
  return so_far;
}

void term_fill(const Kernels *kernels, size_t n, const Terms *terms, size_t term,
               const double *const *values, const double *root, double *out) {
  const double *found = term_values(kernels, n, terms, term, values, root, out);
  if (found && found != out) {
    memcpy(out, found, n * sizeof(double));
  }
}

void basis_add_terms(Basis *basis, const Terms *terms, size_t first, size_t last,
                     const double *const *values, const double *root, double *storage) {
  for (size_t term = first; term < last; term++) {
    term_fill(basis->kernels, basis->n, terms, term, values, root, storage);
    /* Often the exposure is never 0, and that indicator is just the constant again. */
    if (basis->count > 0 && memcmp(storage, basis->columns[0], basis->n * sizeof(double)) == 0) {
      continue;
    }
    storage += basis_add(basis, storage, 0) ? basis->n : 0;
  }
}

typedef struct {
  FieldWork fields;
  double *storage, *term;
  const double **values;
} SummaryWork;

typedef struct {
  const Assignments *w;
  const Variables *variables;
  const Terms *terms;
  const double *ones, *probability;
  SummaryWork *work;
  TermSummary out;
} Summary;

/* One site, as its exposure's columns stream in. */
typedef struct {
  const Summary *job;
  SummaryWork *work;
  size_t site;
} Visit;

static void summarize_column(void *context, size_t column, const double *values, double divisor) {
  const Visit *visit = context;
  const Summary *job = visit->job;
  SummaryWork *work = visit->work;
  const Kernels *kernels = work->fields.kernels;
  const size_t n = job->w->padded, n_held = job->variables->n_held;
  const size_t n_sites = job->variables->n_sites, slab = n_sites * job->terms->count;
  work->values[n_held] = values;
  if (values && divisor != 1) {
    kernels->divide(n, values, divisor, work->storage + n_held * n);
    work->values[n_held] = work->storage + n_held * n;
  }
  for (size_t k = 0; k < job->terms->count; k++) {
    const size_t at = visit->site + n_sites * k + slab * column;
    const int *powers = job->terms->powers + k * job->terms->n_variables;
    if (column > 0 && (!values || powers[n_held] == 0)) {
      job->out.first[at] = job->out.first[at - slab];
      job->out.mean[at] = job->out.mean[at - slab];
      continue;
    }
    const double *term = term_values(kernels, n, job->terms, k, work->values, NULL, work->term);
    term = term ? term : job->ones;
    job->out.first[at] = term[0];
    kernels->cross(n, &term, 1, &job->probability, 1, job->out.mean + at);
  }
}

static void summarize_site(void *context, size_t site, size_t thread) {
  const Summary *job = context;
  const Field *exposure = job->variables->exposure;
  Visit visit = {job, job->work + thread, site};
  variables_fill(job->variables, site, &visit.work->fields, visit.work->storage,
                 visit.work->values);
  if (exposure) {
    field_stream(exposure, site, NULL, exposure->n_columns, &visit.work->fields, summarize_column,
                 &visit);
  } else {
    summarize_column(&visit, 0, NULL, 1);
  }
}

void terms_summarize(Host *host, const Assignments *w, const Variables *variables,
                     const Terms *terms, TermSummary out) {
  const size_t n = w->padded;
  double *ones = HOST_ARRAY(host, n, double), *probability = HOST_ARRAY(host, n, double);
  for (size_t b = 0; b < n; b++) {
    ones[b] = 1;
    probability[b] = w->root[b] * w->root[b] / w->mass;
  }
  Summary job = {
      w, variables, terms, ones, probability, HOST_ARRAY(host, host->threads, SummaryWork), out};
  for (size_t thread = 0; thread < host->threads; thread++) {
    job.work[thread] = (SummaryWork){
        field_work_new(host, w), HOST_ARRAY(host, (variables->n_held + 1) * n, double),
        HOST_ARRAY(host, n, double), HOST_ARRAY(host, variables->n_held + 1, const double *)};
  }
  threads_run_paced(host, summarize_site, &job, variables->n_sites);
}
