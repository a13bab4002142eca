/* Schedules the pass. The grid is cut into chunks and the clusters into parts; a task is one part
 * along one chunk, with running sums of its own. Chunks and parts depend on the problem alone, and
 * parts are added in order, so the threads cannot change a result. */
#include "criterion.h"

#include "studentize.h"
#include "sweep.h"
#include "threads.h"
#include <string.h>

#define MEGABYTE ((size_t)1 << 20)
#define CHUNK_BYTES (8 * MEGABYTE) /* a task's sums should stay in the last-level cache */
#define MOST_CHUNK_BYTES (32 * MEGABYTE)
#define MOST_CHUNK_POINTS ((size_t)32)
#define MOST_PARTS ((size_t)8)

typedef struct {
  const Pass *pass;
  const PassResult *result;
  const Kernels *kernels;
  SumLayout layout;
  Tile *tiles;
  size_t tile_size, n_parts, part_start[MOST_PARTS + 1];
  size_t chunk_size, task_length;
  /* The chunks in progress, and how far each of their tasks has come. */
  Chunk *chunks;
  size_t n_chunks, tiles_done, quota;
  double *all_sums, *between, *ranking_work;
  SweepWork **work;
} Schedule;

static void cut_tiles(Host *host, Schedule *schedule) {
  const size_t n_sites = schedule->pass->variables.n_sites, most = schedule->tile_size;
  const int *cluster = schedule->pass->cluster;
  Tile *tiles = schedule->tiles = HOST_ARRAY(host, n_sites, Tile);
  size_t count = 0, part = 0;
  bool open = false;
  for (size_t first = 0, end = 0; first < n_sites; first = end) {
    while (end < n_sites && cluster[end] == cluster[first]) {
      end++;
    }
    for (; part < schedule->n_parts && first * schedule->n_parts >= part * n_sites; part++) {
      schedule->part_start[part] = count;
      open = false;
    }
    if (open && tiles[count - 1].count + end - first <= most) {
      tiles[count - 1].count += end - first;
      continue;
    }
    for (size_t at = first; at < end; at += most) {
      tiles[count++] = (Tile){at, least(most, end - at)};
    }
    open = end - first <= most;
  }
  for (; part <= schedule->n_parts; part++) {
    schedule->part_start[part] = count;
  }
}

static void open_chunk(const Pass *pass, Chunk *chunk, size_t first, size_t count) {
  chunk->first = first;
  chunk->count = count;
  chunk->n_columns = 0;
  if (!pass->variables.exposure) {
    return;
  }
  const size_t n_columns = pass->variables.exposure->n_columns;
  const size_t n_partners = pass->psi_kind == PSI_PARTNERS ? pass->projection.n_psi : 0;
  memset(chunk->slot, 0, n_columns * sizeof(int));
  for (size_t point = first; point < first + count; point++) {
    chunk->slot[pass->column[point]] = 1;
    for (size_t m = 0; m < n_partners; m++) {
      const int partner = pass->partners[m + n_partners * point];
      chunk->slot[partner < 0 ? pass->column[point] : partner] = 1;
    }
  }
  for (size_t column = 0; column < n_columns; column++) {
    if (chunk->slot[column]) {
      chunk->slot[column] = (int)chunk->n_columns;
      chunk->columns[chunk->n_columns++] = (int)column;
    }
  }
}

static void run_task(void *context, size_t task, size_t thread) {
  const Schedule *schedule = context;
  const size_t part = task % schedule->n_parts;
  const size_t first = schedule->part_start[part] + schedule->tiles_done;
  const size_t end = least(first + schedule->quota, schedule->part_start[part + 1]);
  double *all_sums = schedule->all_sums + task * schedule->task_length;
  if (schedule->tiles_done == 0) {
    memset(all_sums, 0, schedule->task_length * sizeof(double));
  }
  for (size_t tile = first; tile < end; tile++) {
    sweep_tile(schedule->work[thread], schedule->tiles[tile],
               schedule->chunks + task / schedule->n_parts, all_sums);
  }
}

/* An item is an outcome at a point among the chunks in progress. These are its sums in the first
 * part. */
static double *sums_of(const Schedule *schedule, size_t item) {
  const size_t per_chunk = schedule->chunk_size * schedule->pass->n_outcomes;
  return schedule->all_sums + item / per_chunk * schedule->n_parts * schedule->task_length +
         item % per_chunk * schedule->layout.length;
}

static size_t entry_of(const Schedule *schedule, size_t item) {
  return schedule->chunks[0].first * schedule->pass->n_outcomes + item;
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

static void add_parts(const Schedule *schedule, double *running) {
  const double *base = running, *parts[MOST_PARTS];
  double ones[MOST_PARTS];
  for (size_t part = 1; part < schedule->n_parts; part++) {
    parts[part - 1] = running + part * schedule->task_length;
    ones[part - 1] = 1;
  }
  schedule->kernels->combine(
      schedule->layout.observed_scores,
      &(Combination){&running, &base, 1, BLOCK, parts, schedule->n_parts - 1, ones});
}

static void finish_sums(void *context, size_t item, size_t thread) {
  const Schedule *schedule = context;
  const Assignments *w = schedule->pass->w;
  const PassResult *result = schedule->result;
  const SumLayout *layout = &schedule->layout;
  const size_t n = schedule->pass->n_moments, entry = entry_of(schedule, item);
  const size_t n_blocks = w->padded / BLOCK, product_blocks = layout->product_step ? n_blocks : 1;
  double *running = sums_of(schedule, item);
  const double *sums = running + layout->sums, *products = running + layout->products;
  (void)thread;
  add_parts(schedule, running);
  for (size_t i = 0; i < n; i++) {
    result->moments[i + n * entry] = sums[i * BLOCK] / w->root[0];
    result->raw[i + n * entry] = running[layout->raw + i] / w->mass;
    for (size_t j = 0; j <= i; j++) {
      const size_t below = i + n * (j + n * entry), above = j + n * (i + n * entry);
      double sigma = 0, within = 0;
      if (i == j || !is_diagonal(schedule->pass)) {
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

static Spread spread_of(const Schedule *schedule, size_t entry) {
  const Pass *pass = schedule->pass;
  const PassResult *result = schedule->result;
  const size_t n = pass->n_moments;
  return (Spread){n,
                  result->sigma + n * n * entry,
                  result->within + n * n * entry,
                  result->raw + n * entry,
                  pass->span ? pass->span + n * n * entry : NULL,
                  pass->span ? (size_t)pass->span_df[entry] : 0};
}

static void test_entry(void *context, size_t item, size_t thread) {
  const Schedule *schedule = context;
  const Pass *pass = schedule->pass;
  const PassResult *result = schedule->result;
  const size_t n = pass->n_moments, entry = entry_of(schedule, item);
  const double *running = sums_of(schedule, item);
  const Totals totals = {pass->w, running + schedule->layout.sums,
                         running + schedule->layout.products};
  const Spread spread = spread_of(schedule, entry);
  double *work = schedule->ranking_work + thread * ranking_work_length(n);
  Ranking ranking;
  if (pass->statistic == STATISTIC_RATIO) {
    const Exposed exposed = {pass->t[entry], pass->spread[entry], running + schedule->layout.left,
                             running + schedule->layout.overlap};
    ranking = ratio_statistic(&totals, &spread, &exposed, work);
  } else if (pass->statistic == STATISTIC_LARGEST) {
    ranking = largest_statistic(&totals, &spread);
  } else {
    ranking = quadratic_statistic(
        &totals, n, (size_t)result->df[entry], result->directions + n * n * entry,
        schedule->between + n * n * item,
        pass->statistic == STATISTIC_OBSERVED ? result->observed_within + n * n * entry : NULL,
        work);
  }
  result->statistic[entry] = ranking.statistic;
  result->p_value[entry] = ranking.p_value;
  result->df[entry] = (int)ranking.df;
}

static void finish_points(const Host *host, Schedule *schedule, size_t n_points, double *work) {
  const size_t n = schedule->pass->n_moments, n_items = n_points * schedule->pass->n_outcomes;
  Host quiet = *host;
  quiet.on_progress = NULL;
  threads_run_paced(&quiet, finish_sums, schedule, n_items);
  for (size_t item = 0; item < n_items && schedule->pass->statistic != STATISTIC_RATIO; item++) {
    const size_t entry = entry_of(schedule, item);
    const Spread spread = spread_of(schedule, entry);
    schedule->result->df[entry] = (int)whiten(&spread, schedule->result->directions + n * n * entry,
                                              schedule->between + n * n * item, work);
  }
  threads_run_paced(&quiet, test_entry, schedule, n_items);
}

static size_t choose_chunk_size(const Pass *pass, const SumLayout *layout) {
  const size_t point_bytes = pass->n_outcomes * layout->length * sizeof(double);
  /* Loading a site costs about as much as a few points, so a chunk should not be very short. */
  const size_t wanted =
      greatest(CHUNK_BYTES / point_bytes, least(8, MOST_CHUNK_BYTES / point_bytes));
  const size_t size = greatest(1, least(wanted, MOST_CHUNK_POINTS));
  return divide_up(pass->n_points, divide_up(pass->n_points, size));
}

static Schedule plan(Host *host, const Pass *pass, const PassResult *result) {
  const size_t n = pass->n_moments, n_psi = pass->projection.n_psi;
  const size_t n_columns = pass->variables.exposure ? pass->variables.exposure->n_columns : 0;
  Schedule schedule = {.pass = pass, .result = result, .kernels = host->kernels, .quota = 1};
  schedule.layout = sum_layout(pass);
  schedule.chunk_size = choose_chunk_size(pass, &schedule.layout);
  schedule.task_length = schedule.chunk_size * pass->n_outcomes * schedule.layout.length;
  const size_t all_chunks = divide_up(pass->n_points, schedule.chunk_size);
  const size_t most_columns =
      least(n_columns, schedule.chunk_size * (pass->psi_kind == PSI_PARTNERS ? n_psi + 1 : 1));
  const size_t site_bytes = (2 * n_psi + most_columns) * pass->w->padded * sizeof(double);
  schedule.tile_size = greatest(1, least(MAX_TILE, 16 * MEGABYTE / site_bytes));
  schedule.n_parts = pass->variables.n_sites >= 5000 && pass->n_outcomes == 1 ? MOST_PARTS : 2;
  cut_tiles(host, &schedule);

  schedule.n_chunks = least(all_chunks, divide_up(host->threads, schedule.n_parts));
  schedule.chunks = HOST_ARRAY(host, schedule.n_chunks, Chunk);
  for (size_t k = 0; k < schedule.n_chunks; k++) {
    schedule.chunks[k] = (Chunk){.columns = HOST_ARRAY(host, most_columns, int),
                                 .slot = HOST_ARRAY(host, n_columns, int)};
  }
  /* The spare end keeps the kernels' prefetches inside the array. */
  schedule.all_sums = HOST_ARRAY(host,
                                 schedule.n_chunks * schedule.n_parts * schedule.task_length +
                                     schedule.layout.product_step + n * BLOCK,
                                 double);
  schedule.between =
      HOST_ARRAY(host, schedule.n_chunks * schedule.chunk_size * pass->n_outcomes * n * n, double);
  schedule.ranking_work = HOST_ARRAY(host, host->threads * ranking_work_length(n), double);
  schedule.work = HOST_ARRAY(host, host->threads, SweepWork *);
  for (size_t thread = 0; thread < host->threads; thread++) {
    schedule.work[thread] = sweep_work_new(host, pass, result, schedule.tile_size, most_columns);
  }
  return schedule;
}

void criterion_pass(Host *host, const Pass *pass, const PassResult *result) {
  Schedule schedule = plan(host, pass, result);
  double *whitening_work = HOST_ARRAY(host, whitening_work_length(pass->n_moments), double);
  size_t longest_part = 1;
  for (size_t part = 0; part < schedule.n_parts; part++) {
    longest_part =
        greatest(longest_part, schedule.part_start[part + 1] - schedule.part_start[part]);
  }
  for (size_t first = 0; first < pass->n_points;) {
    const size_t n_points = least(pass->n_points - first, schedule.n_chunks * schedule.chunk_size);
    const size_t n_chunks = divide_up(n_points, schedule.chunk_size);
    for (size_t k = 0, at = 0; k < n_chunks; k++, at += schedule.chunk_size) {
      open_chunk(pass, schedule.chunks + k, first + at, least(schedule.chunk_size, n_points - at));
    }
    for (schedule.tiles_done = 0; schedule.tiles_done < longest_part;) {
      const double started = threads_clock();
      threads_run(host, run_task, &schedule, 0, n_chunks * schedule.n_parts);
      schedule.tiles_done = least(longest_part, schedule.tiles_done + schedule.quota);
      schedule.quota = least(longest_part, threads_next_quota(schedule.quota, started));
      const double share = (double)schedule.tiles_done / (double)longest_part;
      host_pause(host, ((double)first + share * (double)n_points) / (double)pass->n_points);
    }
    finish_points(host, &schedule, n_points, whitening_work);
    first += n_points;
  }
}
