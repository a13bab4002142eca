/* From the running sums to each point's ratio and its rank. */
#include "ratio.h"

#include "ratio_sweep.h"
#include "studentize.h"
#include "threads.h"
#include <string.h>

/* Each chunk loads its points' partners, which span most of the grid. Long chunks repeat that less
 * often. */
#define CHUNK_BYTES (20 * MEGABYTE)
#define CHUNK_POINTS ((size_t)80)
#define TILE_BYTES (32 * MEGABYTE)

/* A float keeps 7 digits. Its sums are trusted while every assignment's variance is above this
 * share of the moment's variance before the projection. */
#define SINGLE_SHARE 1e-8
/* Below this share, the variance is no more than the rounding of floats would leave of 0. */
#define SINGLE_NOISE 1e-12
/* Squares overflow or underflow a float unless that variance is within this factor of 1. */
#define SINGLE_RANGE 1e20
/* TIE, for statistics that were summed in floats. */
#define SINGLE_TIE 1e-5

typedef struct {
  const Ratio *ratio;
  RatioResult result;
  RatioLayout layout;
  Schedule schedule;
  RatioWork **work;
  double *scratch; /* three vectors for each thread */
} Job;

/* One moment of one item, with the parts added. */
typedef struct {
  Tally tally;
  Single spread;
  bool live;
  const double *sums, *squares;
} Moment;

static bool is_single(const Job *job) { return job->ratio->precision->size < sizeof(double); }

/* Whether a partner's variance is rounding error alone. Two rings either hold the same sources or
 * differ by a whole source, so a true variance is 0 or far above SINGLE_NOISE. Smooth kernels can
 * differ by any amount, and for them a small variance is only doubtful. */
static bool is_noise(const Pass *pass, const Moment *moment) {
  const Field *exposure = pass->variables.exposure;
  return exposure->kind == FIELD_KERNEL && exposure->shape == SHAPE_FLAT &&
         pass->psi_kind == PSI_PARTNERS &&
         moment->spread.sigma < SINGLE_NOISE * moment->tally.raw / pass->w->mass;
}

/* Whether floats may be too coarse for this moment, so that the point must be run in doubles. */
static bool is_doubtful(const Assignments *w, const Moment *moment) {
  const double raw = moment->tally.raw / w->mass;
  if (raw == 0) {
    return false;
  }
  bool trusted = raw > 1 / SINGLE_RANGE && raw < SINGLE_RANGE;
  for (size_t b = 0; b < w->count && moment->spread.sigma != 0; b++) {
    trusted &= single_variance(moment->spread, moment->squares[b], w->root[b]) >
               SINGLE_SHARE * raw * w->root[b] * w->root[b];
  }
  return !trusted;
}

/* Adds up moment `index` over the parts. The result points into `scratch`, which holds two vectors.
 */
static Moment gather(const Job *job, size_t item, size_t index, double *scratch) {
  const Assignments *w = job->ratio->pass->w;
  Moment moment = {.sums = scratch, .squares = scratch + w->padded};
  memset(scratch, 0, 2 * w->padded * sizeof(double));
  for (size_t part = 0; part < job->schedule.n_parts; part++) {
    const double *sums = sums_of(&job->schedule, item) + part * job->schedule.task_length;
    const Tally *tally = (const Tally *)sums + index;
    moment.tally.raw += tally->raw;
    moment.tally.left += tally->left;
    moment.tally.overlap += tally->overlap;
    job->ratio->precision->add_to(
        2 * w->padded, sums + job->layout.totals + 2 * index * job->layout.vector, scratch);
  }
  for (size_t b = 0; b < w->count; b++) {
    moment.spread.sigma += moment.sums[b] * moment.sums[b];
    moment.spread.within += moment.squares[b];
  }
  moment.spread = (Single){moment.spread.sigma / w->mass, moment.spread.within / w->mass};
  if (is_single(job) && is_noise(job->ratio->pass, &moment)) {
    moment.spread.sigma = 0;
  }
  moment.live = is_live(moment.spread.sigma, moment.tally.raw / w->mass);
  job->result.doubtful[entry_of(&job->schedule, item)] |= is_single(job) && is_doubtful(w, &moment);
  return moment;
}

static double standardized(const Assignments *w, const Moment *moment, size_t b) {
  return standardize_single(moment->spread, moment->sums[b], moment->squares[b], w->root[b]);
}

/* Raises each assignment's `largest` to the squared t statistic that this psi would have in the
 * exposure's place. That combines `t`, of f, with the statistic of psi's residual on the terms.
 * `spread` is the standard deviation of f's moment. */
static void add_rival(const Assignments *w, const Moment *moment, double t, double spread,
                      double *largest) {
  const double a = spread > 0 ? moment->tally.overlap / spread : 0;
  const double c = moment->tally.left / sqrt(moment->spread.sigma), length = hypot(a, c);
  const double along = length > 0 ? a / length * t : 0, across = length > 0 ? c / length : 1;
  for (size_t b = 0; b < w->count; b++) {
    const double rival = along + across * standardized(w, moment, b);
    largest[b] = rival * rival > largest[b] ? rival * rival : largest[b];
  }
}

static void test_item(void *context, size_t item, size_t thread) {
  const Job *job = context;
  const Assignments *w = job->ratio->pass->w;
  const size_t n_psi = job->ratio->pass->projection.n_psi, entry = entry_of(&job->schedule, item);
  double *largest = job->scratch + 3 * thread * w->padded, *scratch = largest + w->padded;
  const Moment base = gather(job, item, n_psi + WEIGHT_BASE, scratch);
  const double t = base.live ? standardized(w, &base, 0) : 0;
  const Moment full = gather(job, item, n_psi + WEIGHT_FULL, scratch);
  Ranking ranking = {0, 0, 0};
  memset(largest, 0, w->padded * sizeof(double));
  for (size_t m = 0; m < n_psi; m++) {
    const Moment moment = gather(job, item, m, scratch);
    if (moment.live) {
      add_rival(w, &moment, t, full.live ? sqrt(full.spread.sigma) : 0, largest);
      ranking.df++;
    }
  }
  for (size_t b = 0; b < w->count; b++) {
    count_assignment(&ranking, w, b, largest[b] - t * t, is_single(job) ? SINGLE_TIE : TIE);
  }
  job->result.statistic[entry] = ranking.statistic;
  job->result.p_value[entry] = ranking.p_value / w->mass;
  job->result.t[entry] = t;
  job->result.df[entry] = (int)ranking.df;
}

static void add_tile(void *context, Tile tile, const Chunk *chunk, double *sums, size_t thread) {
  const Job *job = context;
  ratio_sweep(job->work[thread], tile, chunk, sums);
}

static void test_items(void *context, const Host *host, size_t n_items) {
  threads_run_paced(host, test_item, context, n_items);
}

void ratio_pass(Host *host, const Ratio *ratio, RatioResult result) {
  const RatioLayout layout = ratio_layout(ratio);
  Job job = {ratio,
             result,
             layout,
             schedule_new(host, ratio->pass,
                          (Demand){layout.length, 2 * layout.vector, CHUNK_BYTES, CHUNK_POINTS,
                                   TILE_BYTES, 0}),
             HOST_ARRAY(host, host->threads, RatioWork *),
             HOST_ARRAY(host, 3 * host->threads * ratio->pass->w->padded, double)};
  for (size_t thread = 0; thread < host->threads; thread++) {
    job.work[thread] = ratio_work_new(host, ratio, &job.schedule);
  }
  schedule_run(host, &job.schedule, (Callbacks){add_tile, NULL, test_items, &job});
}
