#include "hac.h"

#include "threads.h"
#include <string.h>

#define MOST_BATCHES ((size_t)256)

typedef struct {
  const Hac *hac;
  bool points;
  size_t n_sites, n_columns, n_batches, batch_length, offset, quota;
  /* Sites are renumbered so that neighbours lie together: in the tree's order, or by source. */
  int *site_at, *member_start, *cluster;
  double *scores; /* a row per site */
  double *sums;   /* by batch, each followed by its count of pairs */
  Search *searches;
  double *nearby; /* by thread */
} Summation;

static double kernel_weight(const Hac *hac, double distance) {
  const double left = distance < hac->cutoff ? 1 - distance / hac->cutoff : 0;
  return hac->kernel == HAC_UNIFORM ? 1 : (hac->kernel == HAC_BARTLETT ? left : left * left);
}

static size_t add_site(const Summation *job, size_t position, size_t other, double weight,
                       double *restrict nearby) {
  if (job->cluster && job->cluster[other] == job->cluster[position]) {
    return 0;
  }
  const double *restrict scores = job->scores + other * job->n_columns;
  for (size_t c = 0; c < job->n_columns; c++) {
    nearby[c] += weight * scores[c];
  }
  return 1;
}

/* Distance is symmetric here, so each pair is met once, from its earlier site, and doubled. */
static size_t gather_points(const Summation *job, size_t position, Search *search, double *nearby) {
  const Hac *hac = job->hac;
  const KdTree *tree = &hac->space->tree;
  const size_t count =
      kdtree_within(tree, tree->points[position].at, space_chord(hac->space, hac->reach),
                    position + 1, search->found);
  size_t pairs = add_site(job, position, position, 1, nearby);
  for (size_t k = 0; k < count; k++) {
    const double weight =
        hac->kernel == HAC_UNIFORM
            ? 1
            : kernel_weight(hac, space_distance(hac->space, search->found[k].distance));
    pairs += 2 * add_site(job, position, (size_t)search->found[k].source, 2 * weight, nearby);
  }
  return pairs;
}

static size_t gather_members(const Summation *job, size_t position, int source, double weight,
                             double *nearby) {
  size_t pairs = 0;
  for (int other = job->member_start[source]; other < job->member_start[source + 1]; other++) {
    pairs += add_site(job, position, (size_t)other, weight, nearby);
  }
  return pairs;
}

static size_t gather_listed(const Summation *job, size_t position, Search *search, double *nearby) {
  const Hac *hac = job->hac;
  const size_t site = (size_t)job->site_at[position];
  const size_t count = neighbours_find(hac->space, site, hac->reach, false, search);
  const int home = hac->space->site_row[site];
  size_t pairs = gather_members(job, position, home, 1, nearby);
  for (size_t k = 0; k < count; k++) {
    const Neighbour found = search->found[k];
    if (found.source != home) {
      pairs +=
          gather_members(job, position, found.source, kernel_weight(hac, found.distance), nearby);
    }
  }
  return pairs;
}

static void sum_batch(void *context, size_t batch, size_t thread) {
  const Summation *job = context;
  const size_t width = job->hac->width, n_sums = width * job->n_columns;
  const size_t start = batch * job->batch_length;
  const size_t end =
      least(job->n_sites, start + least(job->batch_length, job->offset + job->quota));
  double *sums = job->sums + batch * padded_length(n_sums + 1);
  double *nearby = job->nearby + thread * padded_length(job->n_columns);
  for (size_t position = start + job->offset; position < end; position++) {
    memset(nearby, 0, job->n_columns * sizeof(double));
    sums[n_sums] += (double)(job->points ? gather_points : gather_listed)(
        job, position, job->searches + thread, nearby);
    for (size_t first = 0; first < job->n_columns; first += width) {
      const double *own = job->scores + position * job->n_columns + first;
      for (size_t c = first; c < first + width; c++) {
        for (size_t i = 0; i < width; i++) {
          sums[i + width * c] += own[i] * nearby[c];
        }
      }
    }
  }
}

static void order_sites(Host *host, Summation *job) {
  const Space *space = job->hac->space;
  job->site_at = HOST_ARRAY(host, job->n_sites, int);
  if (job->points) {
    for (size_t position = 0; position < job->n_sites; position++) {
      job->site_at[position] = space->tree.points[position].index;
    }
    return;
  }
  int *start = job->member_start = HOST_ARRAY(host, space->n_sources + 2, int);
  memset(start, 0, (space->n_sources + 2) * sizeof(int));
  for (size_t site = 0; site < job->n_sites; site++) {
    start[space->site_row[site] + 2]++;
  }
  for (size_t source = 0; source < space->n_sources; source++) {
    start[source + 2] += start[source + 1];
  }
  for (size_t site = 0; site < job->n_sites; site++) {
    job->site_at[start[space->site_row[site] + 1]++] = (int)site;
  }
}

static Summation prepare(Host *host, const Hac *hac) {
  const Space *space = hac->space;
  Summation job = {.hac = hac,
                   .points = space->kind == SPACE_PLANE || space->kind == SPACE_SPHERE,
                   .n_sites = space->n_sites,
                   .n_columns = hac->width * hac->n_groups,
                   .quota = 1};
  const size_t batch_sums = padded_length(hac->width * job.n_columns + 1);
  job.n_batches = greatest(2, least(least(MOST_BATCHES, job.n_sites / 64), 1000000 / batch_sums));
  job.batch_length = divide_up(job.n_sites, job.n_batches);
  order_sites(host, &job);
  job.scores = HOST_ARRAY(host, job.n_sites * job.n_columns, double);
  job.cluster = hac->cluster ? HOST_ARRAY(host, job.n_sites, int) : NULL;
  for (size_t position = 0; position < job.n_sites; position++) {
    const size_t site = (size_t)job.site_at[position];
    for (size_t c = 0; c < job.n_columns; c++) {
      job.scores[position * job.n_columns + c] = hac->scores[site + job.n_sites * c];
    }
    if (job.cluster) {
      job.cluster[position] = hac->cluster[site];
    }
  }
  job.sums = HOST_ARRAY(host, job.n_batches * batch_sums, double);
  memset(job.sums, 0, job.n_batches * batch_sums * sizeof(double));
  job.nearby = HOST_ARRAY(host, host->threads * padded_length(job.n_columns), double);
  job.searches = HOST_ARRAY(host, host->threads, Search);
  for (size_t thread = 0; thread < host->threads; thread++) {
    job.searches[thread] = search_new(host, space->n_sources);
  }
  return job;
}

double hac_sum(Host *host, const Hac *hac, double *out) {
  Summation job = prepare(host, hac);
  while (job.offset < job.batch_length) {
    const double started = threads_clock();
    threads_run(host, sum_batch, &job, 0, job.n_batches);
    job.offset += job.quota;
    job.quota = threads_next_quota(job.quota, started);
    host_pause(host, 0);
  }
  const size_t width = hac->width, n_sums = width * job.n_columns;
  for (size_t batch = 1; batch < job.n_batches; batch++) {
    for (size_t k = 0; k <= n_sums; k++) {
      job.sums[k] += job.sums[batch * padded_length(n_sums + 1) + k];
    }
  }
  for (size_t first = 0; first < n_sums; first += width * width) {
    for (size_t i = 0; i < width; i++) {
      for (size_t j = 0; j < width; j++) {
        const double *sums = job.sums + first;
        out[first + i + width * j] = (sums[i + width * j] + sums[j + width * i]) / 2;
      }
    }
  }
  return job.sums[n_sums];
}
