/* Sites are dealt in runs to a few parts, which have sums of their own and are added in order. */
#include "mixture.h"

#include "exposure_kernel.h"
#include "threads.h"
#include <math.h>

#define RUN ((size_t)32)
#define N_PARTS ((size_t)4)
/* Sums by target that are larger than this are kept once, and each thread takes some targets. */
#define MOST_COPIED ((size_t)1 << 22)
/* A run's pairs wait until they are this many, so that a target's sums are fetched once for all. */
#define MOST_WAITING ((size_t)1 << 17)

/* Marks on the targets, with a list by which to clear them. */
typedef struct {
  double *value;
  bool *listed;
  int *list;
  size_t count;
} Marks;

/* A pair in its target's list, with its weights on the two ends of its band. */
typedef struct {
  int next, site;
  size_t band;
  double inner, outer;
} Waiting;

/* One thread's scratch space. */
typedef struct {
  Search search;
  Position *at;
  size_t count;    /* of the site's neighbours */
  double *factors; /* for each site of a run */
  double *vectors[RUN];
  Waiting *waiting;
  int *first, *targets; /* each target's first waiting pair, or -1; and the targets that have one */
  size_t n_waiting, n_targets, n_seen;
  Marks marks;
  int marked_place, *group_slot;
  double *group_sums;
} Work;

static double *zeros(Host *host, size_t count) {
  return memset(HOST_ARRAY(host, count, double), 0, count * sizeof(double));
}

static int *unused_slots(Host *host, size_t count) {
  return memset(HOST_ARRAY(host, count, int), -1, count * sizeof(int));
}

static Work *work_new(Host *host, Pairs pairs, size_t n_targets) {
  const size_t padded = pairs.field->members->padded, n_sources = pairs.field->space.n_sources;
  const size_t room = n_targets > 0 ? least(RUN * n_sources, MOST_WAITING + n_sources) : 0;
  Work *work = HOST_ARRAY(host, host->threads, Work);
  for (size_t thread = 0; thread < host->threads; thread++) {
    work[thread] = (Work){.search = search_new(host, n_sources),
                          .at = HOST_ARRAY(host, n_sources, Position),
                          .factors = zeros(host, RUN * padded),
                          .waiting = HOST_ARRAY(host, room, Waiting),
                          .first = unused_slots(host, n_targets),
                          .targets = HOST_ARRAY(host, n_targets, int),
                          .marked_place = -1};
    for (size_t k = 0; k < RUN; k++) {
      work[thread].vectors[k] = zeros(host, padded);
    }
  }
  return work;
}

static inline double *factors_of(const Field *field, const Work *work, size_t site) {
  return work->factors + site % RUN * field->members->padded;
}

static inline double size_of(const Field *field, int source) {
  return field->size ? field->size[source] : 1;
}

/* Finds a site's neighbours, their positions, and the members' factors. */
static void visit(const Field *field, const Kernels *kernels, size_t site, Work *work) {
  const Members *members = field->members;
  const size_t count = work->count = kernel_neighbours(field, site, &work->search);
  const Neighbour *found = work->search.found;
  double sizes[2 * MOST_BANDS] = {0};
  for (size_t k = 0; k < count; k++) {
    const Position at = work->at[k] = members_locate(members, found[k].distance);
    add_to_ends(sizes, at, size_of(field, found[k].source));
  }
  if (field->outside) {
    members_add_outside(members, field->outside + site * field->n_hops, field->n_hops, sizes);
  }
  members_factors(members, kernels, sizes, factors_of(field, work, site));
}

static size_t count_steps(const Field *field, size_t n_parts) {
  return divide_up(field->space.n_sites, RUN * n_parts);
}

/* Exposures ------------------------------------------------------------------------------------ */

typedef struct {
  const Field *field;
  const Kernels *kernels;
  const Exposing *job;
  Work *work;
  double *sums; /* for each part: by end of a band and member, and then the two sets of bins */
  size_t length, n_sources;
} Forward;

static void sum_neighbours(const Field *field, const Work *work, const double *values,
                           double *sums) {
  memset(sums, 0, 2 * field->members->n_bands * sizeof(double));
  for (size_t k = 0; k < work->count; k++) {
    const int source = work->search.found[k].source;
    add_to_ends(sums, work->at[k], size_of(field, source) * values[source]);
  }
}

static void bin_neighbours(const Forward *pass, const Work *work, double mass, double *weights) {
  double *distances = weights + BAND_BINS * pass->field->members->n_bands;
  for (size_t k = 0; k < work->count; k++) {
    const Neighbour found = work->search.found[k];
    const double along = work->at[k].along, inside = along > 0 ? (along < 1 ? along : 1) : 0;
    const size_t bin = work->at[k].band * BAND_BINS + (size_t)(int)(inside * (BAND_BINS - 0.5));
    weights[bin] += mass * size_of(pass->field, found.source) * pass->job->dose[found.source];
    distances[bin] = found.distance > distances[bin] ? found.distance : distances[bin];
  }
}

static void expose_site(const Forward *pass, size_t site, Work *work, double *totals) {
  const Exposing *job = pass->job;
  const Members *members = pass->field->members;
  const size_t n_sites = pass->field->space.n_sites, padded = members->padded;
  double sums[2 * MOST_BANDS];
  visit(pass->field, pass->kernels, site, work);
  const double *factors = factors_of(pass->field, work, site);
  for (size_t t = 0; t < job->n_treatments; t++) {
    sum_neighbours(pass->field, work, job->treatments + t * pass->n_sources, sums);
    members_total(members, pass->kernels, sums, work->vectors[0]);
    for (size_t j = 0; j < members->count; j++) {
      job->exposures[t][site + n_sites * j] = work->vectors[0][j] * factors[j];
    }
  }
  sum_neighbours(pass->field, work, job->dose, sums);
  for (size_t end = 0; end < 2 * members->n_bands; end++) {
    if (sums[end] != 0) {
      pass->kernels->add_product(padded, job->mass[site] * sums[end], members->ends[end], factors,
                                 totals + end / 2 * padded);
    }
  }
  if (job->weights) {
    bin_neighbours(pass, work, job->mass[site], totals + members->n_bands * padded);
  }
}

static void expose_runs(void *context, size_t part, size_t first, size_t last, size_t thread) {
  const Forward *forward = context;
  for (size_t step = first; step < last; step++) {
    const size_t start = (step * N_PARTS + part) * RUN;
    for (size_t site = start; site < least(start + RUN, forward->field->space.n_sites); site++) {
      expose_site(forward, site, forward->work + thread, forward->sums + part * forward->length);
    }
  }
}

void mixture_expose(Host *host, Pairs pairs, const Exposing *job) {
  const Members *members = pairs.field->members;
  const size_t n_bins = job->weights ? BAND_BINS * members->n_bands : 0;
  const size_t n_totals = members->n_bands * members->padded, length = n_totals + 2 * n_bins;
  Forward pass = {
      pairs.field, host->kernels,     job, work_new(host, pairs, 0), zeros(host, N_PARTS * length),
      length,      pairs.w->n_sources};
  threads_run_tasks(host, expose_runs, &pass, N_PARTS, count_steps(pairs.field, N_PARTS));
  for (size_t part = 0; part < N_PARTS; part++) {
    const double *sums = pass.sums + part * length;
    for (size_t band = 0; band < members->n_bands; band++) {
      for (size_t j = 0; j < members->count; j++) {
        job->totals[j + members->count * band] += sums[j + members->padded * band];
      }
    }
    for (size_t bin = 0; bin < n_bins; bin++) {
      job->weights[bin] += sums[n_totals + bin];
      job->distances[bin] = fmax(job->distances[bin], sums[n_totals + n_bins + bin]);
    }
  }
}

/* Sums by target ------------------------------------------------------------------------------- */

typedef struct Backward Backward;

/* One task's view of a site. It adds to `sums` for the targets that are `mine`. */
typedef struct {
  const Backward *pass;
  Work *work;
  size_t site;
  double *sums;
  int mine;
} Task;

struct Backward {
  Pairs pairs;
  const Kernels *kernels;
  Targets targets;
  void (*add_site)(const Task *task);
  const void *job;
  size_t n_vectors, width; /* for each target: its vectors, and how many numbers in all */
  size_t n_parts;          /* with sums of their own */
  int shares;              /* one less than the number of tasks that share a part's targets */
  Work *work;
  double *sums;
};

static inline bool is_mine(const Task *task, int target) {
  return target >= 0 && (target & task->pass->shares) == task->mine;
}

/* Lists the task's pairs under those of their targets that are `wanted`. */
static inline void list_pairs(const Task *task, bool (*wanted)(const Task *task, int target)) {
  const Backward *pass = task->pass;
  const double *amount = pass->pairs.w->amount;
  Work *work = task->work;
  work->n_seen += work->count;
  for (size_t k = 0; k < work->count; k++) {
    const int source = work->search.found[k].source, target = pass->targets.of_source[source];
    if (!wanted(task, target)) {
      continue;
    }
    if (work->first[target] < 0) {
      work->targets[work->n_targets++] = target;
    }
    const Position at = work->at[k];
    const double value = size_of(pass->pairs.field, source) * (amount ? amount[source] : 1);
    work->waiting[work->n_waiting] = (Waiting){work->first[target], (int)task->site, at.band,
                                               value * (1 - at.along), value * at.along};
    work->first[target] = (int)work->n_waiting++;
  }
}

/* Takes the members' weights on a target from some `sites`, in the task's `vectors`. */
typedef void (*TakeTarget)(const Task *task, int target, const int *sites, size_t count);

static inline void weigh_targets(const Task *task, TakeTarget take) {
  const Members *members = task->pass->pairs.field->members;
  Work *work = task->work;
  for (size_t k = 0; k < work->n_targets; k++) {
    const int target = work->targets[k];
    int sites[RUN];
    size_t count = 0;
    for (int at = work->first[target]; at >= 0; at = work->waiting[at].next) {
      const Waiting *pair = work->waiting + at;
      const bool adds = count > 0 && sites[count - 1] == pair->site;
      count += !adds;
      sites[count - 1] = pair->site;
      task->pass->kernels->interpolate(members->padded, members->ends + 2 * pair->band, pair->inner,
                                       pair->outer, adds, work->vectors[count - 1]);
    }
    take(task, target, sites, count);
    work->first[target] = -1;
  }
  work->n_waiting = work->n_targets = work->n_seen = 0;
}

static void add_runs(void *context, size_t index, size_t first, size_t last, size_t thread) {
  const Backward *pass = context;
  const size_t part = index % pass->n_parts, n_sites = pass->pairs.field->space.n_sites;
  Task task = {pass, pass->work + thread, 0, pass->sums + part * pass->targets.count * pass->width,
               (int)(index / pass->n_parts)};
  for (size_t step = first; step < last; step++) {
    const size_t start = (step * pass->n_parts + part) * RUN;
    for (task.site = start; task.site < least(start + RUN, n_sites); task.site++) {
      pass->add_site(&task);
    }
  }
}

/* Leaves the sums of all the parts in those of the first. */
static void run_backward(Host *host, Backward *pass) {
  const size_t length = pass->targets.count * pass->width;
  pass->n_parts = length <= MOST_COPIED ? 2 : 1;
  pass->shares = pass->n_parts == 1 && host->threads > 1;
  pass->sums = zeros(host, pass->n_parts * length);
  threads_run_tasks(host, add_runs, pass, pass->n_parts * (size_t)(pass->shares + 1),
                    count_steps(pass->pairs.field, pass->n_parts));
  for (size_t k = 0; k < length && pass->n_parts > 1; k++) {
    pass->sums[k] += pass->sums[length + k];
  }
}

/* Copies `count` of each target's numbers, from `offset` on, to the columns of `out`. */
static void write_columns(const Backward *pass, size_t offset, size_t count, double *out) {
  const size_t n = pass->targets.count;
  for (size_t first = 0; first < n; first += RUN) {
    for (size_t j = 0; j < count; j++) {
      for (size_t target = first; target < least(first + RUN, n); target++) {
        out[target + n * j] = pass->sums[target * pass->width + offset + j];
      }
    }
  }
}

/* Scores --------------------------------------------------------------------------------------- */

/* How many residuals share one reading of the weights. */
#define AT_ONCE ((size_t)6)

static void score_target(const Task *task, int target, const int *sites, size_t count) {
  const Backward *pass = task->pass;
  const Field *field = pass->pairs.field;
  const size_t padded = field->members->padded;
  double *const *weights = task->work->vectors;
  for (size_t k = 0; k < count; k++) {
    pass->kernels->multiply(padded, weights[k], factors_of(field, task->work, (size_t)sites[k]),
                            weights[k]);
  }
  for (size_t first = 0; first < pass->n_vectors; first += AT_ONCE) {
    const size_t n_out = least(AT_ONCE, pass->n_vectors - first);
    double *out[AT_ONCE], coef[AT_ONCE * RUN];
    for (size_t r = 0; r < n_out; r++) {
      const double *residuals = (const double *)pass->job + field->space.n_sites * (first + r);
      out[r] = task->sums + (size_t)target * pass->width + (first + r) * padded;
      for (size_t k = 0; k < count; k++) {
        coef[k + count * r] = residuals[sites[k]];
      }
    }
    pass->kernels->combine(padded, &(Combination){out, (const double *const *)out, n_out, BLOCK,
                                                  (const double *const *)weights, count, coef});
  }
}

static void score_site(const Task *task) {
  visit(task->pass->pairs.field, task->pass->kernels, task->site, task->work);
  list_pairs(task, is_mine);
  /* Counting the pairs of other tasks too keeps the order of the sums whatever the threads. */
  const size_t next = task->site + 1;
  if (next % RUN == 0 || next == task->pass->pairs.field->space.n_sites ||
      task->work->n_seen > MOST_WAITING) {
    weigh_targets(task, score_target);
  }
}

void mixture_score(Host *host, Pairs pairs, Targets targets, const double *residuals, size_t count,
                   double *const *out) {
  const Members *members = pairs.field->members;
  Backward pass = {pairs,
                   host->kernels,
                   targets,
                   score_site,
                   residuals,
                   count,
                   count * members->padded,
                   .work = work_new(host, pairs, targets.count)};
  run_backward(host, &pass);
  for (size_t r = 0; r < count; r++) {
    write_columns(&pass, r * members->padded, members->count, out[r]);
  }
}

/* Loadings ------------------------------------------------------------------------------------- */

static void mark(Marks *marks, int target, double value) {
  if (!marks->listed[target]) {
    marks->listed[target] = true;
    marks->list[marks->count++] = target;
  }
  marks->value[target] += value;
}

/* Marks each target with its sites' pull on this place, through the smoother. */
static void mark_place(const Loading *job, int place, Marks *marks) {
  for (; marks->count > 0; marks->count--) {
    marks->value[marks->list[marks->count - 1]] = 0;
    marks->listed[marks->list[marks->count - 1]] = false;
  }
  const Smoother *smoother = job->smoother;
  const size_t home = smoother ? (size_t)place % smoother->n_places : 0;
  for (int k = smoother ? smoother->start[home] : 0; smoother && k < smoother->start[home + 1];
       k++) {
    const size_t other = (size_t)place - home + link_place(smoother->links[k]);
    const double weight = link_weight(smoother, home, smoother->links[k]);
    for (int site = job->place_start[other]; site < job->place_start[other + 1]; site++) {
      if (job->own[site] >= 0 && weight != 0) {
        mark(marks, job->own[site], weight * job->lead[site] * job->amount[site]);
      }
    }
  }
}

/* The precision between a task's site and a target's own sites. */
static inline double precision_on(const Task *task, int target) {
  const Loading *job = task->pass->job;
  const size_t site = task->site;
  return (target == job->own[site] ? job->mass[site] * job->amount[site] : 0) -
         job->lead[site] * task->work->marks.value[target];
}

static bool is_loaded(const Task *task, int target) {
  const Loading *job = task->pass->job;
  if (target < 0 || job->group[target] < 0) {
    return is_mine(task, target) && task->work->marks.listed[target];
  }
  return task->work->group_slot[job->group[target]] >= 0;
}

static void add_loading(const Task *task, int target, double share, const double *weights) {
  const Backward *pass = task->pass;
  if (is_mine(task, target) && task->work->marks.listed[target]) {
    pass->kernels->add_product(pass->pairs.field->members->padded,
                               share * precision_on(task, target), weights,
                               factors_of(pass->pairs.field, task->work, task->site),
                               task->sums + (size_t)target * pass->width);
  }
}

/* The lists are emptied after each site, so only the task's own is in them. */
static void load_target(const Task *task, int target, const int *sites, size_t count) {
  (void)sites;
  const double *weights = task->work->vectors[count - 1];
  const Loading *job = task->pass->job;
  const size_t padded = task->pass->pairs.field->members->padded;
  const int group = job->group[target];
  add_loading(task, target, group < 0 ? 1 : 1 - job->correlation[target], weights);
  if (group >= 0) {
    double *sums = task->work->group_sums + (size_t)task->work->group_slot[group] * padded;
    task->pass->kernels->interpolate(padded, (const double *[]){weights, weights}, 1, 0, true,
                                     sums);
  }
}

/* The most groups whose weights one site keeps. It has about 100 places as neighbours. */
#define MOST_GROUPS ((size_t)256)

static void load_site(const Task *task) {
  const Backward *pass = task->pass;
  const Loading *job = pass->job;
  const size_t padded = pass->pairs.field->members->padded;
  Work *work = task->work;
  const int own = job->own[task->site];
  if (work->marked_place != job->place[task->site]) {
    work->marked_place = job->place[task->site];
    mark_place(job, work->marked_place, &work->marks);
  }
  const size_t of_place = work->marks.count;
  if (own >= 0) {
    mark(&work->marks, own, 0);
  }
  size_t n_groups = 0;
  for (size_t k = work->marks.count; k-- > 0 && n_groups < MOST_GROUPS;) {
    const int group = job->group[work->marks.list[k]];
    if (group >= 0 && work->group_slot[group] < 0) {
      memset(work->group_sums + n_groups * padded, 0, padded * sizeof(double));
      work->group_slot[group] = (int)n_groups++;
    }
  }
  visit(pass->pairs.field, pass->kernels, task->site, work);
  list_pairs(task, is_loaded);
  weigh_targets(task, load_target);
  for (size_t k = 0; k < work->marks.count && n_groups > 0; k++) {
    const int target = work->marks.list[k], group = job->group[target];
    if (group >= 0 && work->group_slot[group] >= 0) {
      add_loading(task, target, job->correlation[target],
                  work->group_sums + (size_t)work->group_slot[group] * padded);
    }
  }
  for (size_t k = 0; k < work->marks.count && n_groups > 0; k++) {
    const int group = job->group[work->marks.list[k]];
    work->group_slot[group < 0 ? (int)pass->targets.count : group] = -1;
  }
  if (is_mine(task, own)) {
    task->sums[(size_t)own * pass->width + padded] +=
        job->amount[task->site] * precision_on(task, own);
  }
  if (work->marks.count > of_place) {
    work->marks.listed[work->marks.list[--work->marks.count]] = false;
  }
}

void mixture_load(Host *host, Pairs pairs, Targets targets, const Loading *job, double *out,
                  double *own_weight) {
  const Members *members = pairs.field->members;
  const size_t n = targets.count;
  Backward pass = {pairs,
                   host->kernels,
                   targets,
                   load_site,
                   job,
                   1,
                   members->padded + 1,
                   .work = work_new(host, pairs, n)};
  for (size_t thread = 0; thread < host->threads; thread++) {
    Work *work = pass.work + thread;
    work->marks = (Marks){zeros(host, n), memset(HOST_ARRAY(host, n, bool), 0, n * sizeof(bool)),
                          HOST_ARRAY(host, n, int), 0};
    work->group_slot = unused_slots(host, n + 1);
    work->group_sums = HOST_ARRAY(host, MOST_GROUPS * members->padded, double);
  }
  run_backward(host, &pass);
  write_columns(&pass, 0, members->count, out);
  write_columns(&pass, members->padded, 1, own_weight);
}
