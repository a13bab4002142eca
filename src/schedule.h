/* Shares out a pass. The grid is cut into chunks and the clusters into parts; a task is one part
 * along one chunk, with running sums of its own. Chunks and parts depend on the problem alone, and
 * parts are added in order, so the threads cannot change a result. A pass may also take the
 * clusters in batches, one after another, and then each batch is cut into parts. */
#ifndef SPILLGMM_SCHEDULE_H
#define SPILLGMM_SCHEDULE_H

#include "pass.h"

#define MEGABYTE ((size_t)1 << 20)
#define MOST_PARTS ((size_t)8)

/* Whole clusters, or one piece of a cluster that is too large for a tile. */
typedef struct {
  size_t first, count;
} Tile;

static inline bool is_piece(const Pass *pass, Tile tile) {
  return resumes_cluster(pass, tile.first) || !ends_cluster(pass, tile.first + tile.count - 1);
}

/* Writes one past the last site of each of a tile's clusters, and returns their number. */
static inline size_t cluster_ends(const Pass *pass, Tile tile, size_t *ends) {
  size_t count = 0;
  for (size_t s = 0; s < tile.count; s++) {
    if (s + 1 == tile.count || ends_cluster(pass, tile.first + s)) {
      ends[count++] = s + 1;
    }
  }
  return count;
}

/* Consecutive points, and the exposure columns that they need, ascending. */
typedef struct {
  size_t first, count, n_columns;
  int *columns;
  int *slot; /* where each exposure column is in `columns` */
} Chunk;

/* What a kind of pass asks for. Sums are counted in doubles, whatever they hold. */
typedef struct {
  size_t entry_length;              /* the running sums of one outcome at one point */
  size_t spare_length;              /* how far past the last of them a kernel may prefetch */
  size_t chunk_bytes, chunk_points; /* the most in a task's sums, and in a chunk */
  size_t tile_bytes;                /* the most in a tile, counting its vectors as doubles */
  size_t batch_size; /* in clusters, or 0. With batches, a chunk has exactly `chunk_points` */
} Demand;

typedef struct {
  const Pass *pass;
  Tile *tiles;
  size_t tile_size, n_parts, batch_size, n_batches;
  size_t *part_start; /* the first tile of each part within each batch, and then the end */
  size_t chunk_size, most_columns, entry_length, task_length;
  Chunk *chunks; /* those in progress */
  size_t n_chunks;
  size_t *tiles_done; /* by each of their tasks */
  double *all_sums;
} Schedule;

/* Adds a tile to `sums`, which holds those of each outcome and point of the chunk. */
typedef void (*Sweep)(void *context, Tile tile, const Chunk *chunk, double *sums, size_t thread);

/* Called on the main thread once every tile is in the chunks in progress. An item is an outcome at
 * one of their points. */
typedef void (*Finish)(void *context, const Host *host, size_t n_items);

/* Called on the main thread for each item and block of assignments once a batch is swept, while
 * the workers sweep the next. It must neither pause nor fail. */
typedef void (*Collect)(void *context, size_t item, size_t batch, size_t block);

typedef struct {
  Sweep sweep;
  Collect collect; /* or NULL */
  Finish finish;
  void *context;
} Callbacks;

/* Main thread only. */
Schedule schedule_new(Host *host, const Pass *pass, Demand demand);
void schedule_run(const Host *host, Schedule *schedule, Callbacks callbacks);

/* An item's sums in the first part. Those of the next part lie task_length on. */
double *sums_of(const Schedule *schedule, size_t item);

/* An item's index among the outcomes x points of the whole pass. */
size_t entry_of(const Schedule *schedule, size_t item);

#endif
