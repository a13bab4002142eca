#include "adjust.h"

#include "threads.h"
#include <string.h>

/* An outcome that keeps less than this share of its squared norm has been fitted exactly. */
#define EXACT_FIT 1e-20

/* One thread's view of the controls, with room for `extra` more columns. */
typedef struct {
  Absorber absorber;
  Basis basis;
  size_t n_controls;
  double *storage;
  const double **values;
} Sweeper;

static void copy_padded(const double *from, size_t count, double *to) {
  memcpy(to, from, count * sizeof(double));
  memset(to + count, 0, (padded_length(count) - count) * sizeof(double));
}

static Sweeper *sweepers_new(Host *host, const Controls *controls, size_t count, size_t extra) {
  const size_t n = padded_length(controls->n_units);
  double *shared = HOST_ARRAY(host, controls->n_basis * n, double);
  for (size_t k = 0; k < controls->n_basis; k++) {
    copy_padded(controls->basis + k * controls->n_units, controls->n_units, shared + k * n);
  }
  Sweeper *sweepers = HOST_ARRAY(host, count, Sweeper);
  for (size_t thread = 0; thread < count; thread++) {
    Basis basis = basis_new(host, n, controls->n_basis + extra);
    for (; basis.count < controls->n_basis; basis.count++) {
      basis.columns[basis.count] = shared + basis.count * n;
      basis.inverse_norm[basis.count] =
          1 / squared_norm(host->kernels, n, shared + basis.count * n);
    }
    sweepers[thread] =
        (Sweeper){absorber_new(host, controls), basis, basis.count,
                  HOST_ARRAY(host, extra * n, double), HOST_ARRAY(host, extra, const double *)};
  }
  return sweepers;
}

static void check_converged(const Sweeper *sweepers, size_t count) {
  for (size_t thread = 0; thread < count; thread++) {
    if (sweepers[thread].absorber.stalled) {
      host_fail("absorb", "the fixed effects");
    }
  }
}

static bool sweeper_add(Sweeper *sweeper, double *column) {
  const double reference = squared_norm(sweeper->basis.kernels, sweeper->basis.n, column);
  absorb(&sweeper->absorber, column);
  return basis_add(&sweeper->basis, column, reference);
}

typedef struct {
  const Controls *controls;
  Sweeper *sweepers;
  const double *columns;
  double *out;
  int *kept;
} Removal;

static void remove_from_column(void *context, size_t k, size_t thread) {
  const Removal *job = context;
  const size_t n_units = job->controls->n_units;
  Sweeper *sweeper = job->sweepers + thread;
  double *column = sweeper->storage + (job->kept ? k * sweeper->basis.n : 0), before, after;
  copy_padded(job->columns + k * n_units, n_units, column);
  for (size_t i = 0; i < n_units; i++) {
    column[i] *= job->controls->root[i];
  }
  if (job->kept) {
    job->kept[k] = sweeper_add(sweeper, column);
  } else {
    absorb(&sweeper->absorber, column);
    basis_remove(&sweeper->basis, column, &before, &after);
  }
  memcpy(job->out + k * n_units, column, n_units * sizeof(double));
}

void controls_remove(Host *host, const Controls *controls, const double *columns, size_t n_columns,
                     double *out, int *kept) {
  Host runner = *host;
  runner.threads = kept ? 1 : host->threads;
  Removal job = {controls, sweepers_new(host, controls, runner.threads, kept ? n_columns : 1),
                 columns, out, kept};
  threads_run_paced(&runner, remove_from_column, &job, n_columns);
  check_converged(job.sweepers, runner.threads);
}

typedef struct {
  const Controls *controls;
  const Adjustment *job;
  Sweeper *sweepers;
  const double *root, *held; /* padded, by unit */
} Adjusting;

static void spread_over_units(const Adjusting *state, const double *by_site, double *by_unit) {
  const size_t n_units = state->controls->n_units;
  for (size_t i = 0; i < padded_length(n_units); i++) {
    by_unit[i] = i < n_units ? by_site[state->job->site[i]] : 0;
  }
}

static void adjust_point(void *context, size_t point, size_t thread) {
  const Adjusting *state = context;
  const Adjustment *job = state->job;
  Sweeper *sweeper = state->sweepers + thread;
  const Kernels *kernels = sweeper->basis.kernels;
  const size_t n = sweeper->basis.n, n_units = state->controls->n_units;
  const size_t n_held = job->terms.n_variables - 2;
  double *spare = sweeper->storage, *mean = spare + n, *column = mean + n;

  for (size_t v = 0; v < n_held; v++) {
    sweeper->values[v] = state->held + v * n;
  }
  sweeper->values[n_held] = spare;
  sweeper->values[n_held + 1] = mean;
  spread_over_units(state, job->observed + point * job->n_sites, spare);
  spread_over_units(state, job->expected + point * job->n_sites, mean);
  sweeper->basis.count = sweeper->n_controls;
  for (size_t term = 0; term < job->terms.count; term++) {
    term_fill(kernels, n, &job->terms, term, sweeper->values, state->root, column);
    column += sweeper_add(sweeper, column) ? n : 0;
  }

  for (size_t k = 0; k < job->n_columns; k++) {
    const size_t at = k + job->n_columns * point;
    double *weighted = job->weighted + at * job->n_sites, before, after;
    copy_padded(job->outcomes + k * n_units, n_units, spare);
    basis_remove(&sweeper->basis, spare, &before, &after);
    job->exact[at] = after <= EXACT_FIT * before;
    memset(weighted, 0, job->n_sites * sizeof(double));
    for (size_t i = 0; i < n_units && !job->exact[at]; i++) {
      weighted[job->site[i]] += state->root[i] * spare[i];
    }
  }
}

void adjust_outcomes(Host *host, const Controls *controls, const Adjustment *job) {
  const size_t n = padded_length(controls->n_units), n_held = job->terms.n_variables - 2;
  const size_t extra = greatest(job->terms.count + 2, job->terms.n_variables);
  double *root = HOST_ARRAY(host, n, double), *held = HOST_ARRAY(host, n_held * n, double);
  Adjusting state = {controls, job, sweepers_new(host, controls, host->threads, extra), root, held};
  copy_padded(controls->root, controls->n_units, root);
  for (size_t v = 0; v < n_held; v++) {
    spread_over_units(&state, job->held + v * job->n_sites, held + v * n);
  }
  threads_run_paced(host, adjust_point, &state, job->n_points);
  check_converged(state.sweepers, host->threads);
}
