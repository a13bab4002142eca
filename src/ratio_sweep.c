/* A site's orthonormal terms stay in the first-level cache while each psi passes by them twice: for
 * its coefficients, and for its score. No residual is stored. */
#include "ratio_sweep.h"

#include <math.h>
#include <string.h>

/* Vectors behind a void pointer are in the ratio's precision, and carry the factor w->root. */
typedef struct {
  const double **values, **exposures; /* the variables, and the exposure's columns in the chunk */
  double *storage, *held;
  Basis basis;
  size_t n_held;
  double *unit_basis; /* the same with norm 1, in the ratio's precision */
  const void **psi;   /* by column of the chunk, or of the fields */
  double *psi_storage;
  double exposure_squares, f_norm; /* f_norm is 0 if the held terms explain the exposure */
} Member;

struct RatioWork {
  const Ratio *ratio;
  const Kernels *kernels;
  RatioLayout layout;
  Member members[MAX_TILE];
  FieldWork fields;
  double *columns, *moving, *zeros, *scores, *coef, *weight;
  const double **filled;
};

static size_t count_psi(const Pass *pass, size_t most_columns) {
  return pass->psi_kind == PSI_FIELDS ? pass->projection.n_psi : most_columns;
}

RatioLayout ratio_layout(const Ratio *ratio) {
  const Pass *pass = ratio->pass;
  const size_t count = ratio_moments(pass);
  RatioLayout layout = {.vector = pass->w->padded * ratio->precision->size / sizeof(double)};
  layout.totals = padded_length(count * sizeof(Tally) / sizeof(double));
  layout.carry = layout.totals + 2 * count * layout.vector;
  layout.length =
      layout.carry + (pass->n_clusters < pass->variables.n_sites ? count * layout.vector : 0);
  return layout;
}

RatioWork *ratio_work_new(Host *host, const Ratio *ratio, const Schedule *schedule) {
  const Pass *pass = ratio->pass;
  const RatioLayout layout = ratio_layout(ratio);
  const size_t n = pass->w->padded, n_terms = pass->projection.terms.count;
  const size_t n_psi = count_psi(pass, schedule->most_columns);
  RatioWork *work = HOST_ARRAY(host, 1, RatioWork);
  *work = (RatioWork){
      .ratio = ratio,
      .kernels = host->kernels,
      .layout = layout,
      .fields = field_work_new(host, pass->w),
      .columns = HOST_ARRAY(host, pass->psi_kind == PSI_FIELDS ? n_psi * n : 0, double),
      .moving = HOST_ARRAY(host, n_terms * n, double),
      .zeros = HOST_ARRAY(host, n, double),
      .scores = HOST_ARRAY(host, pass->n_outcomes * ratio_moments(pass) * layout.vector, double),
      .coef = HOST_ARRAY(host, n_terms, double),
      .weight = HOST_ARRAY(host, 2 * pass->n_outcomes, double),
      .filled = HOST_ARRAY(host, n_psi, const double *)};
  memset(work->zeros, 0, n * sizeof(double));
  for (size_t s = 0; s < schedule->tile_size; s++) {
    work->members[s] = (Member){
        .values = HOST_ARRAY(host, pass->variables.n_held + 1, const double *),
        .exposures = HOST_ARRAY(host, schedule->most_columns, const double *),
        .storage = HOST_ARRAY(host, (pass->variables.n_held + schedule->most_columns) * n, double),
        .held = HOST_ARRAY(host, pass->projection.n_held * n, double),
        .basis = basis_new(host, n, n_terms),
        .unit_basis = HOST_ARRAY(host, n_terms * layout.vector, double),
        .psi = HOST_ARRAY(host, n_psi, const void *),
        .psi_storage = HOST_ARRAY(host, n_psi * layout.vector, double)};
  }
  return work;
}

/* Adds terms first, ..., last - 1 to the basis, with `storage` behind those that it keeps. */
static void add_terms(const RatioWork *work, Member *member, size_t first, size_t last,
                      double *storage) {
  const Pass *pass = work->ratio->pass;
  const size_t n = pass->w->padded;
  Basis *basis = &member->basis;
  for (size_t term = first; term < last; term++) {
    term_fill(work->kernels, n, &pass->projection.terms, term, member->values, pass->w->root,
              storage);
    if (basis_add(basis, storage, 0)) {
      const size_t k = basis->count - 1;
      work->ratio->precision->convert(n, storage, sqrt(basis->inverse_norm[k]),
                                      member->unit_basis + k * work->layout.vector);
      storage += n;
    }
  }
}

/* Columns that share their values go on sharing them. */
static void keep_psi(const RatioWork *work, Member *member, const double *const *columns,
                     size_t count) {
  const Assignments *w = work->ratio->pass->w;
  double *storage = member->psi_storage;
  for (size_t k = 0; k < count; k++) {
    if (k > 0 && columns[k] == columns[k - 1]) {
      member->psi[k] = member->psi[k - 1];
      continue;
    }
    if (w->weighted) {
      work->kernels->multiply(w->padded, columns[k], w->root, work->moving);
    }
    work->ratio->precision->convert(w->padded, w->weighted ? work->moving : columns[k], 1, storage);
    member->psi[k] = storage;
    storage += work->layout.vector;
  }
}

static void load_member(RatioWork *work, Member *member, size_t site, const Chunk *chunk) {
  const Pass *pass = work->ratio->pass;
  const Variables *variables = &pass->variables;
  const size_t n = pass->w->padded;
  variables_fill(variables, site, &work->fields, member->storage, member->values);
  member->values[variables->n_held] = NULL;
  member->basis.count = 0;
  add_terms(work, member, 0, pass->projection.n_held, member->held);
  member->n_held = member->basis.count;
  field_fill(variables->exposure, site, chunk->columns, chunk->n_columns, &work->fields,
             member->storage + variables->n_held * n, member->exposures);
  for (size_t f = 0, m = 0; f < pass->n_psi_fields; m += pass->psi_fields[f++].n_columns) {
    field_fill(pass->psi_fields + f, site, NULL, pass->psi_fields[f].n_columns, &work->fields,
               work->columns + m * n, work->filled + m);
  }
  keep_psi(work, member, pass->psi_kind == PSI_FIELDS ? work->filled : member->exposures,
           count_psi(pass, chunk->n_columns));
}

/* Where no neighbour has entered, the basis is already up to date. */
static void take_exposure(const RatioWork *work, Member *member, const double *exposure) {
  const Pass *pass = work->ratio->pass;
  const size_t n = pass->w->padded, first = pass->projection.n_held;
  if (member->values[pass->variables.n_held] == exposure) {
    return;
  }
  member->values[pass->variables.n_held] = exposure;
  member->basis.count = member->n_held;
  term_fill(work->kernels, n, &pass->projection.terms, first, member->values, pass->w->root,
            work->moving);
  member->exposure_squares = squared_norm(work->kernels, n, work->moving);
  member->f_norm = 0;
  if (member->exposure_squares == 0) {
    return;
  }
  add_terms(work, member, first, first + 1, work->moving);
  if (member->basis.count > member->n_held) {
    member->f_norm = 1 / sqrt(member->basis.inverse_norm[member->n_held]);
  }
  add_terms(work, member, first + 1, pass->projection.terms.count, work->moving + n);
}

/* One site at one point. `job` is aimed at its first moment. */
typedef struct {
  const RatioWork *work;
  const Member *member;
  size_t site;
  double *sums;
  Scoring job;
} Visit;

/* Scores `psi`, or nothing if it is NULL, and returns the squared norm of what was left of it. */
static double score(const Visit *visit, size_t moment, const void *psi, size_t n_basis,
                    const double *weight) {
  const RatioWork *work = visit->work;
  Scoring job = visit->job;
  if (!psi && job.resumes != job.ends) {
    return 0;
  }
  job.psi = psi ? psi : work->zeros;
  job.n_basis = n_basis;
  job.weight = weight;
  job.score = (double *)job.score + moment * work->layout.vector;
  job.totals = (double *)job.totals + 2 * moment * work->layout.vector;
  return work->ratio->precision->score(work->ratio->pass->w->padded, &job);
}

static void add_tally(const Visit *visit, size_t moment, const double *weight, Tally added) {
  const double mass = visit->work->ratio->mass[visit->site];
  for (size_t outcome = 0; outcome < visit->job.n_outcomes; outcome++) {
    Tally *tally = (Tally *)(visit->sums + outcome * visit->work->layout.length) + moment;
    tally->raw += weight[outcome] * weight[outcome] * added.raw;
    tally->left += mass * added.left;
    tally->overlap += mass * added.overlap;
  }
}

static void score_psi(const Visit *visit, size_t moment, const void *psi) {
  const RatioWork *work = visit->work;
  const Member *member = visit->member;
  const size_t count = member->basis.count;
  work->ratio->precision->coefficients(work->ratio->pass->w->padded, psi, member->unit_basis, count,
                                       work->coef);
  Tally added = {0};
  added.raw = added.left = score(visit, moment, psi, count, work->weight);
  added.overlap = member->f_norm > 0 ? member->f_norm * work->coef[member->n_held] : 0;
  for (size_t k = 0; k < count; k++) {
    added.raw += work->coef[k] * work->coef[k];
  }
  add_tally(visit, moment, work->weight, added);
}

static void score_partners(const Visit *visit, const Chunk *chunk, size_t point) {
  const Pass *pass = visit->work->ratio->pass;
  const Member *member = visit->member;
  const size_t n_psi = pass->projection.n_psi;
  const Tally explained = {member->exposure_squares, 0, member->f_norm * member->f_norm};
  for (size_t m = 0; m < n_psi; m++) {
    const int partner = pass->partners[m + n_psi * point];
    const int slot = partner < 0 ? -1 : chunk->slot[partner];
    if (slot >= 0 && member->exposures[slot] != member->values[pass->variables.n_held]) {
      score_psi(visit, m, member->psi[slot]);
    } else {
      score(visit, m, NULL, 0, visit->work->weight);
      add_tally(visit, m, visit->work->weight, slot < 0 ? (Tally){0} : explained);
    }
  }
}

/* Scales the weights by the norm of f, so it comes last. */
static void score_exposure(const Visit *visit) {
  const RatioWork *work = visit->work;
  const Member *member = visit->member;
  const size_t n_outcomes = visit->job.n_outcomes;
  const double *f = member->unit_basis + member->n_held * work->layout.vector;
  for (size_t kind = WEIGHT_FULL; kind <= WEIGHT_BASE; kind++) {
    const size_t moment = work->ratio->pass->projection.n_psi + kind;
    double *weight = work->weight + kind * n_outcomes;
    add_tally(visit, moment, weight, (Tally){.raw = member->exposure_squares});
    for (size_t outcome = 0; outcome < n_outcomes; outcome++) {
      weight[outcome] *= member->f_norm;
    }
    score(visit, moment, member->f_norm > 0 ? f : NULL, 0, weight);
  }
}

static void visit_site(RatioWork *work, Tile tile, size_t site, const Chunk *chunk, size_t point,
                       double *sums) {
  const Pass *pass = work->ratio->pass;
  const RatioLayout *layout = &work->layout;
  Member *member = work->members + (site - tile.first);
  const bool carried = !ends_cluster(pass, tile.first + tile.count - 1) ||
                       (tile.first > 0 && !ends_cluster(pass, tile.first - 1));
  const size_t score_step = carried ? layout->length : ratio_moments(pass) * layout->vector;
  const Visit visit = {work,
                       member,
                       site,
                       sums,
                       {.basis = member->unit_basis,
                        .n_outcomes = pass->n_outcomes,
                        .coef = work->coef,
                        .resumes = site > 0 && !ends_cluster(pass, site - 1),
                        .ends = ends_cluster(pass, site),
                        .score = carried ? sums + layout->carry : work->scores,
                        .totals = sums + layout->totals,
                        .score_step = score_step * sizeof(double),
                        .total_step = layout->length * sizeof(double)}};
  take_exposure(work, member, member->exposures[chunk->slot[pass->column[point]]]);
  for (size_t k = 0; k < 2 * pass->n_outcomes; k++) {
    work->weight[k] = weight_at(pass, site, k / pass->n_outcomes,
                                point * pass->n_outcomes + k % pass->n_outcomes);
  }
  if (pass->psi_kind == PSI_PARTNERS) {
    score_partners(&visit, chunk, point);
  } else {
    for (size_t m = 0; m < pass->projection.n_psi; m++) {
      score_psi(&visit, m, member->psi[m]);
    }
  }
  score_exposure(&visit);
}

void ratio_sweep(RatioWork *work, Tile tile, const Chunk *chunk, double *sums) {
  for (size_t s = 0; s < tile.count; s++) {
    load_member(work, work->members + s, tile.first + s, chunk);
  }
  for (size_t point = chunk->first; point < chunk->first + chunk->count; point++) {
    for (size_t site = tile.first; site < tile.first + tile.count; site++) {
      visit_site(work, tile, site, chunk, point, sums);
    }
    sums += work->ratio->pass->n_outcomes * work->layout.length;
  }
}
