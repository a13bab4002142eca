#include "smoother.h"

#include "threads.h"
#include <math.h>
#include <string.h>

#define RUN ((size_t)64)
/* Distances that differ by less than this share are tied. */
#define TIED 1e-9
#define MOST_HOPS 6

/* The nearest ---------------------------------------------------------------------------------- */

typedef struct {
  const Space *space;
  const Nearest *job;
  Search *searches;
} Finding;

/* The sources within `radius` that are not skipped, by their names. */
static size_t find_named(const Finding *finding, size_t site, double radius, Search *search) {
  const Nearest *job = finding->job;
  const size_t count = neighbours_find(finding->space, site, radius, true, search);
  size_t kept = 0;
  for (size_t k = 0; k < count; k++) {
    const Neighbour found = search->found[k];
    const int name = job->label ? job->label[found.source] : found.source;
    search->found[kept] = (Neighbour){found.distance, name};
    kept += name >= 0 && !(job->skips_own && (size_t)name == site);
  }
  return kept;
}

/* At least one more than `most`, if there are so many. The last one shows whether a tie is cut. */
static size_t find_enough(const Finding *finding, size_t site, Search *search) {
  const Space *space = finding->space;
  const size_t wanted = finding->job->most + 1;
  if (space->kind == SPACE_TABLE) {
    return find_named(finding, site, INFINITY, search);
  }
  if (space->kind != SPACE_NETWORK) {
    return find_named(finding, site, neighbours_radius(space, site, wanted + 1, search), search);
  }
  size_t count = 0;
  for (int hops = 1; hops <= MOST_HOPS && count < wanted; hops++) {
    count = find_named(finding, site, hops, search);
  }
  return count;
}

static size_t without_cut_tie(const Neighbour *found, size_t count, size_t most) {
  size_t kept = least(count, most);
  while (kept > 0 && count > most &&
         found[kept - 1].distance >= found[most].distance * (1 - TIED)) {
    kept--;
  }
  return kept;
}

static void find_site(void *context, size_t site, size_t thread) {
  const Finding *finding = context;
  const Nearest *job = finding->job;
  Search *search = finding->searches + thread;
  const size_t count = find_enough(finding, site, search);
  const size_t kept =
      job->distance ? least(count, job->most) : without_cut_tie(search->found, count, job->most);
  for (size_t k = 0; k < job->most; k++) {
    job->nearest[k + job->most * site] = k < kept ? search->found[k].source : -1;
    if (job->distance) {
      job->distance[k + job->most * site] = k < kept ? search->found[k].distance : INFINITY;
    }
  }
  for (size_t level = 0; level < N_LEVELS && job->counts; level++) {
    job->counts[level + N_LEVELS * site] =
        (int)without_cut_tie(search->found, count, (size_t)job->levels[level]);
  }
}

void nearest_find(Host *host, const Space *space, const Nearest *job) {
  Finding finding = {space, job, HOST_ARRAY(host, host->threads, Search)};
  for (size_t thread = 0; thread < host->threads; thread++) {
    finding.searches[thread] = search_new(host, space->n_sources);
  }
  threads_run_paced(host, find_site, &finding, space->n_sites);
}

/* Links ---------------------------------------------------------------------------------------- */

struct Joining {
  size_t n;
  const Nearest *nearest;
  int *start, *back_start;
  int *back;             /* for each place, those that count it among their nearest, as links */
  unsigned char *levels; /* by place, for each thread: scratch, which is N_LEVELS between uses */
  int *links;
  double *scale;
};

static int level_of(const Nearest *nearest, size_t place, size_t rank) {
  const int *counts = nearest->counts + N_LEVELS * place;
  return ((int)rank >= counts[0]) + ((int)rank >= counts[1]);
}

static size_t count_of(const Nearest *nearest, size_t place) {
  return (size_t)nearest->counts[N_LEVELS * place + N_LEVELS - 1];
}

static void scale_place(const Joining *joining, size_t place) {
  double degree[N_LEVELS + 1] = {0}, total = 0;
  for (int k = joining->start[place]; k < joining->start[place + 1]; k++) {
    degree[joining->links[k] & 3] += 0.5;
    degree[joining->links[k] >> 2 & 3] += 0.5;
  }
  for (size_t level = 0; level < N_LEVELS; level++) {
    total += degree[level];
    joining->scale[level + N_LEVELS * place] = total > 0 ? 1 / sqrt(total) : 0;
  }
}

/* Counts a place's links or, if there is room, writes them. */
static void join_place(void *context, size_t place, size_t thread) {
  const Joining *joining = context;
  const Nearest *nearest = joining->nearest;
  const int *own = nearest->nearest + nearest->most * place;
  unsigned char *levels = joining->levels + joining->n * thread;
  int *links = joining->links ? joining->links + joining->start[place] : NULL, count = 0;
  for (size_t rank = 0; rank < count_of(nearest, place); rank++) {
    levels[own[rank]] = (unsigned char)level_of(nearest, place, rank);
  }
  for (int k = joining->back_start[place]; k < joining->back_start[place + 1]; k++, count++) {
    unsigned char *level = levels + link_place(joining->back[k]);
    if (links) {
      links[count] = joining->back[k] | *level << 2;
    }
    *level = N_LEVELS;
  }
  for (size_t rank = 0; rank < count_of(nearest, place); rank++) {
    const int level = levels[own[rank]];
    if (links && level < (int)N_LEVELS) {
      links[count] = own[rank] << LINK_BITS | level << 2 | (int)N_LEVELS;
    }
    count += level < (int)N_LEVELS;
    levels[own[rank]] = N_LEVELS;
  }
  if (links) {
    scale_place(joining, place);
  } else {
    joining->start[place + 1] = count;
  }
}

const Joining *smoother_count(Host *host, size_t n, const Nearest *nearest, int *start) {
  int *end = memset(HOST_ARRAY(host, n + 2, int), 0, (n + 2) * sizeof(int));
  for (size_t place = 0; place < n; place++) {
    for (size_t rank = 0; rank < count_of(nearest, place); rank++) {
      end[nearest->nearest[rank + nearest->most * place] + 2]++;
    }
  }
  for (size_t place = 0; place < n; place++) {
    end[place + 2] += end[place + 1];
  }
  int *back = HOST_ARRAY(host, (size_t)end[n + 1], int);
  for (size_t place = 0; place < n; place++) {
    for (size_t rank = 0; rank < count_of(nearest, place); rank++) {
      back[end[nearest->nearest[rank + nearest->most * place] + 1]++] =
          (int)place << LINK_BITS | level_of(nearest, place, rank);
    }
  }
  Joining *joining = HOST_ARRAY(host, 1, Joining);
  unsigned char *levels = HOST_ARRAY(host, n * host->threads, unsigned char);
  *joining = (Joining){n,    nearest, start, end, back, memset(levels, N_LEVELS, n * host->threads),
                       NULL, NULL};
  threads_run_paced(host, join_place, joining, n);
  start[0] = 0;
  for (size_t place = 0; place < n; place++) {
    start[place + 1] += start[place];
  }
  return joining;
}

void smoother_link(Host *host, const Joining *joining, int *links, double *scale) {
  Joining writing = *joining;
  writing.links = links;
  writing.scale = scale;
  threads_run_paced(host, join_place, &writing, joining->n);
}

/* Smoothing ------------------------------------------------------------------------------------ */

void smoother_weigh(Smoother *smoother, const double rho[N_LEVELS]) {
  for (size_t pair = 0; pair < 1 << LINK_BITS; pair++) {
    for (size_t level = 0; level < N_LEVELS; level++) {
      smoother->rho[pair][level] = rho[level] * (((pair & 3) <= level) + (pair >> 2 <= level)) / 2;
    }
  }
}

/* Columns are smoothed a strip at a time, with each place's entries side by side. */
#define STRIP_COLUMNS (2 * BLOCK)

typedef struct {
  const Smoother *smoother;
  const Kernels *kernels;
  const double *x;
  double *strip, *out;
  size_t count, width;
} Smoothing;

static void pack_run(void *context, size_t run, size_t thread) {
  (void)thread;
  const Smoothing *job = context;
  const size_t n = job->smoother->n_places;
  for (size_t j = 0; j < job->width; j++) {
    for (size_t place = run * RUN; place < least(n, (run + 1) * RUN); place++) {
      job->strip[j + job->width * place] = j < job->count ? job->x[place + n * j] : 0;
    }
  }
}

static void smooth_run(void *context, size_t run, size_t thread) {
  (void)thread;
  const Smoothing *job = context;
  const Smoother *smoother = job->smoother;
  const size_t n = smoother->n_places;
  for (size_t place = run * RUN; place < least(n, (run + 1) * RUN); place++) {
    double sum[STRIP_COLUMNS] = {0}, weights[RUN], *out = sum;
    const double *rows[RUN], *base = sum;
    for (int k = smoother->start[place]; k < smoother->start[place + 1];) {
      size_t count = 0;
      for (; count < RUN && k < smoother->start[place + 1]; k++) {
        weights[count] = link_weight(smoother, place, smoother->links[k]);
        rows[count] = job->strip + job->width * link_place(smoother->links[k]);
        count += weights[count] != 0;
      }
      job->kernels->combine(job->width,
                            &(Combination){&out, &base, 1, BLOCK, rows, count, weights});
    }
    for (size_t j = 0; j < job->count; j++) {
      job->out[place + n * j] = sum[j];
    }
  }
}

void smoother_apply(Host *host, const Smoother *smoother, const double *x, size_t count,
                    double *out) {
  const size_t n = smoother->n_places;
  double *strip = HOST_ARRAY(host, n * least(padded_length(count), STRIP_COLUMNS), double);
  for (size_t first = 0; first < count; first += STRIP_COLUMNS) {
    const size_t some = least(STRIP_COLUMNS, count - first);
    Smoothing job = {smoother,        host->kernels, x + n * first,      strip,
                     out + n * first, some,          padded_length(some)};
    threads_run_paced(host, pack_run, &job, divide_up(n, RUN));
    threads_run_paced(host, smooth_run, &job, divide_up(n, RUN));
  }
}
