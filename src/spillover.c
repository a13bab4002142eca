/* A task is one point, whose sites are added in order. */
#include "spillover.h"

#include "linalg.h"
#include "threads.h"
#include <string.h>

typedef struct {
  FieldWork fields;
  Basis basis;
  const double **values;
  double *storage, *term_storage, *left, *square, *coef;
  double **targets;
} Scratch;

typedef struct {
  const Spillover *job;
  SpilloverSums out;
  Scratch *scratch;
  double *scores; /* of the cluster in progress, by outcome within point */
} Summing;

/* Writes f to scratch->left, and returns the exposure's squared norm. */
static double project_exposure(const Spillover *job, size_t site, size_t point, Scratch *scratch) {
  const Kernels *kernels = scratch->basis.kernels;
  const size_t n = job->w->padded;
  const int column = (int)point;
  const double *exposure;
  double before, after;
  variables_fill(&job->variables, site, &scratch->fields, scratch->storage, scratch->values);
  scratch->basis.count = 0;
  basis_add_terms(&scratch->basis, &job->terms, 0, job->terms.count, scratch->values, job->w->root,
                  scratch->term_storage);
  field_fill(job->variables.exposure, site, &column, 1, &scratch->fields, scratch->left, &exposure);
  kernels->multiply(n, exposure, job->w->root, scratch->left);
  basis_remove(&scratch->basis, scratch->left, &before, &after);
  return before;
}

/* Adds coef[k] times `x` to targets[k]. */
static void add_multiples(const Scratch *scratch, const double *x, double *const *targets,
                          const double *coef, size_t count) {
  scratch->basis.kernels->combine(
      scratch->basis.n,
      &(Combination){targets, (const double *const *)targets, count, BLOCK, &x, 1, coef});
}

static void add_square(const Scratch *scratch, const double *x, double times, double *target) {
  scratch->basis.kernels->multiply(scratch->basis.n, x, x, scratch->square);
  add_multiples(scratch, scratch->square, &target, &times, 1);
}

static void add_run(const Scratch *scratch, const double *x, Runs runs, size_t run, double *sums) {
  for (int k = runs.start[run]; k < runs.start[run + 1]; k++) {
    double *target = sums + (size_t)runs.level[k] * scratch->basis.n;
    add_multiples(scratch, x, &target, runs.mass + k, 1);
  }
}

static void add_to_levels(const Levels *levels, size_t site, const Scratch *scratch, double *sums,
                          double *norms) {
  add_run(scratch, scratch->left, levels->of_site, site, sums);
  double *open = sums;
  for (int level = levels->closed[site]; level < levels->closed[site + 1]; level++) {
    add_square(scratch, open, -1 / levels->first_mass[level], norms);
    add_run(scratch, open, levels->of_first, (size_t)level, sums);
    memset(open, 0, scratch->basis.n * sizeof(double));
    open += scratch->basis.n;
  }
}

static void add_site(const Summing *state, size_t site, size_t point, Scratch *scratch) {
  const Spillover *job = state->job;
  const size_t n = job->w->padded, n_sites = job->variables.n_sites, n_outcomes = job->n_outcomes;
  const double scale = project_exposure(job, site, point, scratch);
  double *sums = state->out.sums + point * (job->n_loadings + job->levels.count) * n;
  double *scores = state->scores + point * n_outcomes * n;
  for (size_t k = 0; k < job->n_loadings; k++) {
    scratch->coef[k] = job->loadings[site + n_sites * (k + job->n_loadings * point)];
    scratch->targets[k] = (k < n_outcomes ? scores : sums) + k * n;
  }
  add_multiples(scratch, scratch->left, scratch->targets, scratch->coef, job->n_loadings);
  add_square(scratch, scratch->left, job->mass[site], state->out.norms + point * n);
  add_to_levels(&job->levels, site, scratch, sums + job->n_loadings * n,
                state->out.norms + point * n);

  const bool ends_cluster = site + 1 == n_sites || job->cluster[site + 1] != job->cluster[site];
  for (size_t k = 0; k < n_outcomes; k++) {
    const size_t entry = k + n_outcomes * point;
    state->out.raw[entry] += scratch->coef[k] * scratch->coef[k] * scale / job->w->mass;
    if (ends_cluster) {
      double *total = sums + k * n;
      add_multiples(scratch, scores + k * n, &total, &(double){1}, 1);
      add_square(scratch, scores + k * n, 1, state->out.squares + entry * n);
      memset(scores + k * n, 0, n * sizeof(double));
    }
  }
}

static void add_sites(void *context, size_t point, size_t first, size_t last, size_t thread) {
  const Summing *state = context;
  for (size_t site = first; site < last; site++) {
    add_site(state, site, point, state->scratch + thread);
  }
}

static Scratch scratch_new(Host *host, const Spillover *job) {
  const size_t n = job->w->padded, n_held = job->variables.n_held;
  return (Scratch){field_work_new(host, job->w),
                   basis_new(host, n, job->terms.count),
                   HOST_ARRAY(host, n_held, const double *),
                   HOST_ARRAY(host, n_held * n, double),
                   HOST_ARRAY(host, job->terms.count * n, double),
                   HOST_ARRAY(host, n, double),
                   HOST_ARRAY(host, n, double),
                   HOST_ARRAY(host, job->n_loadings, double),
                   HOST_ARRAY(host, job->n_loadings, double *)};
}

void spillover_sums(Host *host, const Spillover *job, SpilloverSums out) {
  const size_t n_points = job->variables.exposure->n_columns, n_sites = job->variables.n_sites;
  const size_t n_scores = n_points * job->n_outcomes * job->w->padded;
  Summing state = {job, out, HOST_ARRAY(host, host->threads, Scratch),
                   HOST_ARRAY(host, n_scores, double)};
  memset(state.scores, 0, n_scores * sizeof(double));
  for (size_t thread = 0; thread < host->threads; thread++) {
    state.scratch[thread] = scratch_new(host, job);
  }
  threads_run_tasks(host, add_sites, &state, n_points, n_sites);
}
