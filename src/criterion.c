/* From the sweep's running sums to each point's statistic. */
#include "criterion.h"

#include "studentize.h"
#include "sweep.h"
#include "threads.h"

#define CHUNK_BYTES (8 * MEGABYTE) /* a task's sums should stay in the last-level cache */
#define TILE_BYTES (16 * MEGABYTE)
#define CHUNK_POINTS ((size_t)32)

typedef struct {
  const Pass *pass;
  const PassResult *result;
  const Kernels *kernels;
  SumLayout layout;
  Schedule schedule;
  double *between, *ranking_work, *whitening_work;
  SweepWork **work;
} Criterion;

static void add_tile(void *context, Tile tile, const Chunk *chunk, double *sums, size_t thread) {
  const Criterion *job = context;
  sweep_tile(job->work[thread], tile, chunk, sums);
}

/* The sum over assignments of an interleaved vector, times another if `y` is not NULL. */
static double sum_blocks(const double *x, const double *y, size_t n_blocks, size_t step) {
  double lanes[BLOCK] = {0}, total = 0;
  for (size_t at = 0; at < n_blocks * step; at += step) {
    for (size_t b = 0; y && b < BLOCK; b++) {
      lanes[b] += x[at + b] * y[at + b];
    }
    for (size_t b = 0; !y && b < BLOCK; b++) {
      lanes[b] += x[at + b];
    }
  }
  for (size_t b = 0; b < BLOCK; b++) {
    total += lanes[b];
  }
  return total;
}

static void add_parts(const Criterion *job, double *running) {
  const double *base = running, *parts[MOST_PARTS];
  double ones[MOST_PARTS];
  for (size_t part = 1; part < job->schedule.n_parts; part++) {
    parts[part - 1] = running + part * job->schedule.task_length;
    ones[part - 1] = 1;
  }
  job->kernels->combine(
      job->layout.observed_scores,
      &(Combination){&running, &base, 1, BLOCK, parts, job->schedule.n_parts - 1, ones});
}

static void finish_sums(void *context, size_t item, size_t thread) {
  const Criterion *job = context;
  const Assignments *w = job->pass->w;
  const PassResult *result = job->result;
  const SumLayout *layout = &job->layout;
  const size_t n = job->pass->n_moments, entry = entry_of(&job->schedule, item);
  const size_t n_blocks = w->padded / BLOCK, product_blocks = layout->product_step ? n_blocks : 1;
  double *running = sums_of(&job->schedule, item);
  const double *sums = running + layout->sums, *products = running + layout->products;
  (void)thread;
  add_parts(job, running);
  for (size_t i = 0; i < n; i++) {
    result->moments[i + n * entry] = sums[i * BLOCK] / w->root[0];
    result->raw[i + n * entry] = running[layout->raw + i] / w->mass;
    for (size_t j = 0; j <= i; j++) {
      const size_t below = i + n * (j + n * entry), above = j + n * (i + n * entry);
      double sigma = 0, within = 0;
      if (i == j || !is_diagonal(job->pass)) {
        sigma = sum_blocks(sums + i * BLOCK, sums + j * BLOCK, n_blocks, n * BLOCK);
        within = sum_blocks(products, NULL, product_blocks, layout->n_products * BLOCK);
        products += BLOCK;
      }
      result->sigma[below] = result->sigma[above] = sigma / w->mass;
      result->within[below] = result->within[above] = within / w->mass;
      result->observed_within[below] = result->observed_within[above] =
          running[layout->observed_within + i + n * j];
    }
  }
}

static Spread spread_of(const Criterion *job, size_t entry) {
  const Pass *pass = job->pass;
  const PassResult *result = job->result;
  const size_t n = pass->n_moments;
  return (Spread){n,
                  result->sigma + n * n * entry,
                  result->within + n * n * entry,
                  result->raw + n * entry,
                  pass->span ? pass->span + n * n * entry : NULL,
                  pass->span ? (size_t)pass->span_df[entry] : 0};
}

static void test_entry(void *context, size_t item, size_t thread) {
  const Criterion *job = context;
  const Pass *pass = job->pass;
  const PassResult *result = job->result;
  const size_t n = pass->n_moments, entry = entry_of(&job->schedule, item);
  const double *running = sums_of(&job->schedule, item);
  const Totals totals = {pass->w, running + job->layout.sums, running + job->layout.products};
  const Spread spread = spread_of(job, entry);
  double *work = job->ranking_work + thread * ranking_work_length(n);
  Ranking ranking;
  if (pass->statistic == STATISTIC_LARGEST) {
    ranking = largest_statistic(&totals, &spread);
  } else {
    ranking = quadratic_statistic(
        &totals, n, (size_t)result->df[entry], result->directions + n * n * entry,
        job->between + n * n * item,
        pass->statistic == STATISTIC_OBSERVED ? result->observed_within + n * n * entry : NULL,
        work);
  }
  result->statistic[entry] = ranking.statistic;
  result->p_value[entry] = ranking.p_value;
  result->df[entry] = (int)ranking.df;
}

static void finish_points(void *context, const Host *host, size_t n_items) {
  Criterion *job = context;
  const size_t n = job->pass->n_moments;
  threads_run_paced(host, finish_sums, job, n_items);
  for (size_t item = 0; item < n_items; item++) {
    const size_t entry = entry_of(&job->schedule, item);
    const Spread spread = spread_of(job, entry);
    job->result->df[entry] = (int)whiten(&spread, job->result->directions + n * n * entry,
                                         job->between + n * n * item, job->whitening_work);
  }
  threads_run_paced(host, test_entry, job, n_items);
}

void criterion_pass(Host *host, const Pass *pass, const PassResult *result) {
  const size_t n = pass->n_moments;
  const SumLayout layout = sum_layout(pass);
  const Schedule schedule = schedule_new(host, pass,
                                         (Demand){layout.length, layout.product_step + n * BLOCK,
                                                  CHUNK_BYTES, CHUNK_POINTS, TILE_BYTES});
  const size_t most_items = schedule.n_chunks * schedule.chunk_size * pass->n_outcomes;
  Criterion job = {pass,
                   result,
                   host->kernels,
                   layout,
                   schedule,
                   HOST_ARRAY(host, most_items * n * n, double),
                   HOST_ARRAY(host, host->threads * ranking_work_length(n), double),
                   HOST_ARRAY(host, whitening_work_length(n), double),
                   HOST_ARRAY(host, host->threads, SweepWork *)};
  for (size_t thread = 0; thread < host->threads; thread++) {
    job.work[thread] =
        sweep_work_new(host, pass, result, schedule.tile_size, schedule.most_columns);
  }
  schedule_run(host, &job.schedule, add_tile, finish_points, &job);
}
