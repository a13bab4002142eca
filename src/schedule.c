#include "schedule.h"

#include "threads.h"
#include <string.h>

#define MOST_CHUNK_BYTES (32 * MEGABYTE)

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

double *sums_of(const Schedule *schedule, size_t item) {
  const size_t per_chunk = schedule->chunk_size * schedule->pass->n_outcomes;
  return schedule->all_sums + item / per_chunk * schedule->n_parts * schedule->task_length +
         item % per_chunk * schedule->entry_length;
}

size_t entry_of(const Schedule *schedule, size_t item) {
  return schedule->chunks[0].first * schedule->pass->n_outcomes + item;
}

static size_t choose_chunk_size(const Pass *pass, Demand demand) {
  const size_t point_bytes = pass->n_outcomes * demand.entry_length * sizeof(double);
  /* Loading a site costs about as much as a few points, so a chunk should not be very short. */
  const size_t wanted =
      greatest(demand.chunk_bytes / point_bytes, least(8, MOST_CHUNK_BYTES / point_bytes));
  const size_t size = greatest(1, least(wanted, demand.chunk_points));
  return divide_up(pass->n_points, divide_up(pass->n_points, size));
}

Schedule schedule_new(Host *host, const Pass *pass, Demand demand) {
  const size_t n_psi = pass->projection.n_psi;
  const size_t n_columns = pass->variables.exposure ? pass->variables.exposure->n_columns : 0;
  Schedule schedule = {.pass = pass, .entry_length = demand.entry_length};
  schedule.chunk_size = choose_chunk_size(pass, demand);
  schedule.task_length = schedule.chunk_size * pass->n_outcomes * demand.entry_length;
  schedule.most_columns =
      least(n_columns, schedule.chunk_size * (pass->psi_kind == PSI_PARTNERS ? n_psi + 1 : 1));
  const size_t site_bytes = (2 * n_psi + schedule.most_columns) * pass->w->padded * sizeof(double);
  schedule.tile_size = greatest(1, least(MAX_TILE, demand.tile_bytes / site_bytes));
  schedule.n_parts = pass->variables.n_sites >= 5000 && pass->n_outcomes == 1 ? MOST_PARTS : 2;
  cut_tiles(host, &schedule);

  schedule.n_chunks = least(divide_up(pass->n_points, schedule.chunk_size),
                            divide_up(host->threads, schedule.n_parts));
  schedule.chunks = HOST_ARRAY(host, schedule.n_chunks, Chunk);
  for (size_t k = 0; k < schedule.n_chunks; k++) {
    schedule.chunks[k] = (Chunk){.columns = HOST_ARRAY(host, schedule.most_columns, int),
                                 .slot = HOST_ARRAY(host, n_columns, int)};
  }
  schedule.tiles_done = HOST_ARRAY(host, schedule.n_chunks * schedule.n_parts, size_t);
  schedule.all_sums = HOST_ARRAY(
      host, schedule.n_chunks * schedule.n_parts * schedule.task_length + demand.spare_length,
      double);
  return schedule;
}

/* Between two pauses every task runs for the same time, so no thread waits on a costlier tile. */
typedef struct {
  const Schedule *schedule;
  Sweep sweep;
  void *context;
  double seconds;
} Round;

static void run_task(void *context, size_t task, size_t thread) {
  const Round *round = context;
  const Schedule *schedule = round->schedule;
  const size_t part = task % schedule->n_parts, first = schedule->part_start[part];
  const size_t count = schedule->part_start[part + 1] - first;
  const double until = threads_clock() + round->seconds;
  double *sums = schedule->all_sums + task * schedule->task_length;
  size_t done = schedule->tiles_done[task];
  if (done == 0) {
    memset(sums, 0, schedule->task_length * sizeof(double));
  }
  for (bool in_time = true; in_time && done < count; in_time = threads_clock() < until) {
    round->sweep(round->context, schedule->tiles[first + done++],
                 schedule->chunks + task / schedule->n_parts, sums, thread);
  }
  schedule->tiles_done[task] = done;
}

void schedule_run(const Host *host, Schedule *schedule, Sweep sweep, Finish finish, void *context) {
  const Pass *pass = schedule->pass;
  const size_t size = schedule->chunk_size;
  Round round = {schedule, sweep, context, 0};
  Host quiet = *host;
  quiet.on_progress = NULL;
  for (size_t first = 0; first < pass->n_points;) {
    const size_t n_points = least(pass->n_points - first, schedule->n_chunks * size);
    const size_t n_chunks = divide_up(n_points, size);
    for (size_t k = 0; k < n_chunks; k++) {
      open_chunk(pass, schedule->chunks + k, first + k * size, least(size, n_points - k * size));
    }
    const size_t n_tasks = n_chunks * schedule->n_parts;
    const size_t n_tiles = n_chunks * schedule->part_start[schedule->n_parts];
    round.seconds = SLICE_SECONDS / (double)divide_up(n_tasks, host->threads);
    memset(schedule->tiles_done, 0, n_tasks * sizeof(size_t));
    for (bool finished = false; !finished;) {
      threads_run(host, run_task, &round, 0, n_tasks);
      size_t done = 0;
      for (size_t task = 0; task < n_tasks; task++) {
        done += schedule->tiles_done[task];
      }
      finished = done == n_tiles;
      const double share = finished ? 1 : (double)done / (double)n_tiles;
      host_pause(host, ((double)first + share * (double)n_points) / (double)pass->n_points);
    }
    finish(context, &quiet, n_points * pass->n_outcomes);
    first += n_points;
  }
}
