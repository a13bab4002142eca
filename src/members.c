/* The sites pass by in tiles. Each site's members are first reduced to directions: vectors of norm
 * 1 that twins share. A task then takes the points of one direction past every direction, and adds
 * to sums that no other task touches. */
#include "members.h"

#include "pairs.h"
#include "threads.h"
#include <math.h>
#include <string.h>

#define TILE_BYTES ((size_t)64 << 20)
/* A group of tasks takes as many directions at a time, which then stay in the cache. */
#define GROUP ((size_t)8)
#define LINE (BLOCK * sizeof(float))
#define GROUPS_BETWEEN_PAUSES ((size_t)4)

/* Two directions with less than this of their squared norm between them are one. A correlation
 * keeps 15 digits, and a sum over assignments loses a few. */
#define SAME_DIRECTION 1e-12

/* The twin's moment is a difference of sums, of which floats keep fewer digits still. */
#define SAME_TWIN 1e-6

/* One thread's scratch space. */
typedef struct {
  FieldWork fields;
  Basis basis;
  const double **values, **vectors, **tested;
  double *held, *terms, *directions, *narrow, *products;
  double *slope, *apart, *ranking;
  PairQueue *queue;
} Scratch;

typedef struct {
  const Ratio *ratio;
  const Pass *pass;
  RatioResult result;
  double *overlap;
  Scratch *scratch;
  size_t n_members, n_directions, n_tasks, n_groups;
  bool is_square;          /* whether task k is direction k. Only d >= k then has its correlation */
  size_t *direction;       /* of each member */
  size_t *first_member;    /* of each direction, and then the number of members */
  size_t *first_point;     /* of each task, and then the number of points */
  size_t vector, n_totals; /* bytes in a vector, and vectors in a moment: see Pairing */
  char *totals;            /* of each moment, in Gather's order, within outcomes within points */
  Tally *tallies;          /* of the same */

  /* The tile in progress. */
  size_t tile_size, first_site, n_sites, n_clusters, cluster_end[PAIR_SITES];
  char *vectors;       /* each direction's, interleaved by site */
  double *norm;        /* tile_size x members: that of f */
  double *correlation; /* directions x tasks x sites */
} Job;

static size_t moment_index(const Job *job, size_t entry, size_t moment) {
  return moment + (job->n_members + 2) * entry;
}

static char *totals_of(const Job *job, size_t index) {
  return job->totals + index * job->n_totals * job->vector;
}

static size_t task_direction(const Job *job, size_t task) {
  return job->direction[job->pass->column[job->first_point[task]]];
}

/* A member's twin, or the member itself if it has none. */
static size_t twin_of(const Job *job, size_t member) {
  const size_t *first = job->first_member + job->direction[member];
  return first[0] + first[1] - 1 - member;
}

/* One site's members as they stream in. */
typedef struct {
  const Job *job;
  Scratch *scratch;
  size_t at;            /* the site's place in the tile */
  double norm;          /* of the last direction, before the divisor */
  const double *values; /* of the last member */
} Loading;

static void take_member(void *context, size_t member, const double *values, double divisor) {
  Loading *loading = context;
  const Job *job = loading->job;
  Scratch *scratch = loading->scratch;
  const Kernels *kernels = scratch->basis.kernels;
  const size_t n = job->pass->w->padded, d = job->direction[member];
  loading->values = values ? values : loading->values;
  if (member == job->first_member[d]) {
    double *f = scratch->directions + d * n, before, after;
    kernels->multiply(n, loading->values, job->pass->w->root, f);
    basis_remove(&scratch->basis, f, &before, &after);
    loading->norm = after > EXPLAINED * before ? sqrt(after) : 0;
    kernels->doubles->convert(n, f, loading->norm > 0 ? 1 / loading->norm : 0, f);
    job->ratio->precision->convert(n, f, 1, scratch->narrow);
    const size_t bytes = BLOCK * job->ratio->precision->size;
    char *out = job->vectors + d * job->tile_size * job->vector + loading->at * bytes;
    for (size_t block = 0; block < n / BLOCK; block++, out += job->tile_size * bytes) {
      for (size_t line = 0; line < bytes; line += LINE) {
        memcpy(out + line, (const char *)scratch->narrow + block * bytes + line, LINE);
      }
    }
  }
  job->norm[loading->at + job->tile_size * member] = loading->norm / divisor;
}

static void load_site(void *context, size_t at, size_t thread) {
  const Job *job = context;
  const Pass *pass = job->pass;
  Scratch *scratch = job->scratch + thread;
  const size_t site = job->first_site + at;
  variables_fill(&pass->variables, site, &scratch->fields, scratch->held, scratch->values);
  scratch->basis.count = 0;
  basis_add_terms(&scratch->basis, &pass->projection.terms, 0, pass->projection.n_held,
                  scratch->values, pass->w->root, scratch->terms);
  field_stream(pass->variables.exposure, site, NULL, job->n_members, &scratch->fields, take_member,
               &(Loading){job, scratch, at, 0, NULL});
  /* Three tasks at a time, which is the width of the kernel. */
  for (size_t task = 0; task < job->n_tasks; task += 3) {
    const size_t first = job->is_square ? task : 0, count = job->n_directions - first;
    const size_t width = least(3, job->n_tasks - task);
    scratch->basis.kernels->cross(pass->w->padded, scratch->vectors + first, count,
                                  scratch->tested + task, width, scratch->products);
    for (size_t k = 0; k < width; k++) {
      memcpy(job->correlation + first + job->n_directions * (task + k + job->n_tasks * at),
             scratch->products + k * count, count * sizeof(double));
    }
  }
}

/* One pair of directions in the tile. */
typedef struct {
  const Job *job;
  Scratch *scratch;
  bool is_diagonal;
} Pair;

/* Queues a moment whose psi at each site is the pair's residual times `norm`, less `minus` if that
 * is not NULL. `own` is the norm of the point's f. */
static void add_moment(const Pair *pair, size_t entry, size_t moment, size_t kind,
                       const double *norm, const double *minus, const double *own) {
  const Job *job = pair->job;
  const Scratch *scratch = pair->scratch;
  const size_t index = moment_index(job, entry, moment);
  double *weights = pairs_add(scratch->queue, totals_of(job, index));
  const double *mass = job->ratio->mass + job->first_site;
  const double *residual = weights_of(job->pass, kind, entry) + job->first_site;
  Tally tally = job->tallies[index];
  for (size_t at = 0; at < job->n_sites; at++) {
    const double size = norm[at] - (minus ? minus[at] : 0);
    const double weight = scratch->apart[at] > 0 ? residual[at] * size : 0;
    weights[PAIR_WEIGHTS * at] = weight;
    tally.raw += weight * weight;
    tally.left += mass[at] * size * size * scratch->apart[at];
    tally.overlap += mass[at] * size * own[at] * (pair->is_diagonal ? 1 : scratch->slope[at]);
  }
  job->tallies[index] = tally;
}

/* One entry's moments in direction d. In its own direction those are f against each weight, its
 * twin, and in its own place the twin less f. */
static void add_entry(const Pair *pair, size_t entry, size_t member, size_t d) {
  const Job *job = pair->job;
  const double *own = job->norm + job->tile_size * member;
  for (size_t psi = job->first_member[d]; psi < job->first_member[d + 1]; psi++) {
    if (psi != member) {
      add_moment(pair, entry, psi, WEIGHT_FULL, job->norm + job->tile_size * psi, NULL, own);
    }
  }
  if (d != job->direction[member]) {
    return;
  }
  add_moment(pair, entry, job->n_members + WEIGHT_FULL, WEIGHT_FULL, own, NULL, own);
  add_moment(pair, entry, job->n_members + WEIGHT_BASE, WEIGHT_BASE, own, NULL, own);
  add_moment(pair, entry, member, WEIGHT_FULL, job->norm + job->tile_size * twin_of(job, member),
             own, own);
}

static void add_pair(const Job *job, size_t task, size_t d, Scratch *scratch) {
  const Pass *pass = job->pass;
  const size_t own = task_direction(job, task), step = job->tile_size * job->vector;
  const bool mirrored = job->is_square && d < task;
  const double *correlation =
      job->correlation + (mirrored ? task + job->n_directions * d : d + job->n_directions * task);
  for (size_t at = 0; at < job->n_sites; at++) {
    const double slope = d == own ? 0 : correlation[at * job->n_directions * job->n_tasks];
    scratch->slope[at] = slope;
    scratch->apart[at] = 1 - slope * slope > SAME_DIRECTION ? 1 - slope * slope : 0;
  }
  pairs_begin(scratch->queue,
              (Pairing){.x = job->vectors + d * step,
                        .y = job->vectors + own * step,
                        .stride = job->tile_size,
                        .cluster_end = job->cluster_end,
                        .n_clusters = job->n_clusters,
                        .resumes = resumes_cluster(pass, job->first_site),
                        .continues = !ends_cluster(pass, job->first_site + job->n_sites - 1)},
              scratch->slope);
  for (size_t point = job->first_point[task]; point < job->first_point[task + 1]; point++) {
    for (size_t outcome = 0; outcome < pass->n_outcomes; outcome++) {
      add_entry(&(Pair){job, scratch, d == own}, point * pass->n_outcomes + outcome,
                (size_t)pass->column[point], d);
    }
  }
}

static void score_group(void *context, size_t group, size_t thread) {
  const Job *job = context;
  const size_t begin = group * job->n_tasks / job->n_groups;
  const size_t end = (group + 1) * job->n_tasks / job->n_groups;
  for (size_t first = 0; first < job->n_directions; first += GROUP) {
    for (size_t task = begin; task < end; task++) {
      for (size_t d = first; d < least(first + GROUP, job->n_directions); d++) {
        add_pair(job, task, d, job->scratch + thread);
      }
    }
  }
  pairs_flush(job->scratch[thread].queue);
}

/* Whole clusters from `first` on, or one piece of a cluster that is too large for a tile. */
static void choose_tile(Job *job, size_t first) {
  const Pass *pass = job->pass;
  const size_t most = least(job->tile_size, pass->variables.n_sites - first);
  job->first_site = first;
  job->n_clusters = 0;
  for (size_t at = 0; at < most && !(job->n_clusters > 0 && resumes_cluster(pass, first)); at++) {
    if (ends_cluster(pass, first + at)) {
      job->cluster_end[job->n_clusters++] = at + 1;
    }
  }
  if (job->n_clusters == 0) {
    job->cluster_end[job->n_clusters++] = most;
  }
  job->n_sites = job->cluster_end[job->n_clusters - 1];
}

/* One entry's moments. */
typedef struct {
  const Job *job;
  size_t entry, member;
  double *spare; /* two vectors */
} Entry;

/* Adds moment `index`'s sums times `a` and its squares times `b` to `totals`. */
static void add_multiple(const Entry *entry, size_t index, double a, double b, double *totals) {
  const Job *job = entry->job;
  const size_t n = job->pass->w->padded;
  memset(entry->spare, 0, 2 * n * sizeof(double));
  job->ratio->precision->add_to(2 * n, totals_of(job, moment_index(job, entry->entry, index)),
                                entry->spare);
  for (size_t k = 0; k < n; k++) {
    totals[k] += a * entry->spare[k];
    totals[n + k] += b * entry->spare[n + k];
  }
}

/* With u the twin's score and v that of f, the moment's is u - c v. Its square is
 * (1 - c) u^2 + c (u - v)^2 + (c^2 - c) v^2. */
static Tally gather_twin(const Entry *entry, size_t twin, double *totals) {
  const Job *job = entry->job;
  const size_t full = job->n_members + WEIGHT_FULL;
  Tally tally = job->tallies[moment_index(job, entry->entry, twin)];
  const double own = job->tallies[moment_index(job, entry->entry, full)].left;
  const double c = own > 0 ? tally.overlap / own : 0, left = tally.left - c * tally.overlap;
  if (!(left > SAME_TWIN * tally.left)) {
    return (Tally){0, 0, 0};
  }
  add_multiple(entry, twin, 1, 1 - c, totals);
  add_multiple(entry, entry->member, 0, c, totals);
  add_multiple(entry, full, -c, c * c - c, totals);
  tally.left = left;
  return tally;
}

static Tally gather(const void *context, size_t moment, double *totals) {
  const Entry *entry = context;
  const Job *job = entry->job;
  const size_t index = moment_index(job, entry->entry, moment);
  if (moment == entry->member) {
    return (Tally){0, 0, 0};
  }
  if (moment == twin_of(job, entry->member)) {
    return gather_twin(entry, moment, totals);
  }
  job->ratio->precision->add_to(2 * job->pass->w->padded, totals_of(job, index), totals);
  return job->tallies[index];
}

static void test_entry(void *context, size_t entry, size_t thread) {
  const Job *job = context;
  const size_t member = (size_t)job->pass->column[entry / job->pass->n_outcomes];
  double *scratch = job->scratch[thread].ranking;
  ratio_rank(job->ratio, gather, &(Entry){job, entry, member, scratch + 3 * job->pass->w->padded},
             scratch, job->result, entry);
  for (size_t psi = 0; psi < job->n_members; psi++) {
    const size_t moment = psi == member ? job->n_members + WEIGHT_FULL : psi;
    job->overlap[psi + job->n_members * entry] =
        job->tallies[moment_index(job, entry, moment)].overlap;
  }
}

static void find_directions(Host *host, Job *job) {
  const Pass *pass = job->pass;
  job->direction = HOST_ARRAY(host, job->n_members, size_t);
  job->first_member = HOST_ARRAY(host, job->n_members + 1, size_t);
  job->first_point = HOST_ARRAY(host, pass->n_points + 1, size_t);
  for (size_t m = 0; m < job->n_members; m++) {
    const bool is_twin = m > 0 && job->first_member[job->n_directions - 1] == m - 1 &&
                         field_same_weights(pass->variables.exposure, m - 1, m);
    if (!is_twin) {
      job->first_member[job->n_directions++] = m;
    }
    job->direction[m] = job->n_directions - 1;
  }
  job->first_member[job->n_directions] = job->n_members;
  for (size_t point = 0; point < pass->n_points; point++) {
    if (point == 0 ||
        job->direction[pass->column[point]] != task_direction(job, job->n_tasks - 1)) {
      job->first_point[job->n_tasks++] = point;
    }
  }
  job->first_point[job->n_tasks] = pass->n_points;
  job->is_square = job->n_tasks == job->n_directions;
  for (size_t task = 0; task < job->n_tasks; task++) {
    job->is_square &= task_direction(job, task) == task;
  }
}

static void *zeroed(Host *host, size_t count, size_t size) {
  return memset(host_alloc(host, count, size), 0, count * size);
}

/* On all the threads, since the first touch of so many pages is slow. */
static void clear_entry(void *context, size_t entry, size_t thread) {
  (void)thread;
  const Job *job = context;
  memset(totals_of(job, moment_index(job, entry, 0)), 0,
         moment_index(job, 1, 0) * job->n_totals * job->vector);
}

static Scratch scratch_new(Host *host, const Job *job) {
  const Pass *pass = job->pass;
  const size_t n = pass->w->padded, n_held = pass->variables.n_held;
  const Scratch scratch = {.fields = field_work_new(host, pass->w),
                           .basis = basis_new(host, n, pass->projection.n_held),
                           .values = zeroed(host, n_held + 1, sizeof(double *)),
                           .vectors = HOST_ARRAY(host, job->n_directions, const double *),
                           .tested = HOST_ARRAY(host, job->n_tasks, const double *),
                           .held = HOST_ARRAY(host, n_held * n, double),
                           .terms = HOST_ARRAY(host, pass->projection.n_held * n, double),
                           .directions = HOST_ARRAY(host, job->n_directions * n, double),
                           .narrow = HOST_ARRAY(host, n, double),
                           .products = HOST_ARRAY(host, 3 * job->n_directions, double),
                           .slope = HOST_ARRAY(host, PAIR_SITES, double),
                           .apart = HOST_ARRAY(host, PAIR_SITES, double),
                           .queue = pairs_new(host, job->ratio->precision, n),
                           .ranking = HOST_ARRAY(host, 5 * n, double)};
  for (size_t d = 0; d < job->n_directions; d++) {
    scratch.vectors[d] = scratch.directions + d * n;
  }
  for (size_t task = 0; task < job->n_tasks; task++) {
    scratch.tested[task] = scratch.vectors[task_direction(job, task)];
  }
  return scratch;
}

static bool has_large_cluster(const Pass *pass, size_t size) {
  for (size_t site = size; site < pass->variables.n_sites; site++) {
    if (pass->cluster[site] == pass->cluster[site - size]) {
      return true;
    }
  }
  return false;
}

void members_pass(Host *host, const Ratio *ratio, RatioResult result, double *overlap) {
  const Pass *pass = ratio->pass;
  const size_t n_entries = pass->n_outcomes * pass->n_points, n_sites = pass->variables.n_sites;
  Job job = {.ratio = ratio,
             .pass = pass,
             .result = result,
             .n_members = pass->projection.n_psi,
             .vector = pass->w->padded * ratio->precision->size};
  job.overlap = overlap;
  find_directions(host, &job);
  const size_t site_bytes = greatest(1, job.n_directions * job.vector);
  job.tile_size = greatest(1, least(PAIR_SITES, TILE_BYTES / site_bytes));
  job.n_totals = has_large_cluster(pass, job.tile_size) ? 3 : 2;
  const size_t n_moments = moment_index(&job, n_entries, 0);
  job.totals = host_alloc(host, n_moments, job.n_totals * job.vector);
  threads_run_paced(host, clear_entry, &job, n_entries);
  job.tallies = zeroed(host, n_moments, sizeof(Tally));
  job.vectors = host_alloc(host, job.n_directions * job.tile_size, job.vector);
  job.norm = HOST_ARRAY(host, job.tile_size * job.n_members, double);
  job.correlation = HOST_ARRAY(host, job.tile_size * job.n_directions * job.n_tasks, double);
  job.scratch = HOST_ARRAY(host, host->threads, Scratch);
  for (size_t thread = 0; thread < host->threads; thread++) {
    job.scratch[thread] = scratch_new(host, &job);
  }
  /* As many for each thread. No sum depends on how the tasks are grouped. */
  job.n_groups =
      host->threads * divide_up(divide_up(job.n_tasks, GROUP), greatest(1, host->threads));
  const size_t quota = host->threads * divide_up(GROUPS_BETWEEN_PAUSES, pass->n_outcomes);
  for (size_t first = 0; first < n_sites; first += job.n_sites) {
    choose_tile(&job, first);
    threads_run(host, load_site, &job, 0, job.n_sites);
    for (size_t group = 0; group < job.n_groups; group += quota) {
      threads_run(host, score_group, &job, group, least(group + quota, job.n_groups));
      host_pause(host, (double)first / (double)n_sites);
    }
  }
  threads_run_paced(host, test_entry, &job, n_entries);
}
