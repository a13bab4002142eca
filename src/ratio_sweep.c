/* Each psi is replaced by its residual on the held terms once for each site. At each point the
 * moving terms are made orthonormal, and stay in the first-level cache while each psi is read
 * twice: for its coefficients, and for its score. */
#include "ratio_sweep.h"

#include <math.h>
#include <string.h>

/* A design function's residual on the held terms, times w->root, in the ratio's precision. */
typedef struct {
  const void *values;
  double squares; /* its squared norm before the projection */
} Psi;

typedef struct {
  const double **values, **exposures; /* the variables, and the exposure's columns in the chunk */
  double *storage, *held;
  Basis basis;
  size_t n_held;
  double *unit_basis; /* the same with norm 1, in the ratio's precision */
  Psi *psi;           /* by column of the chunk, or of the fields */
  double *psi_storage;
  double exposure_squares, f_norm; /* f_norm is 0 if the held terms explain the exposure */
} Member;

struct RatioWork {
  const Ratio *ratio;
  const Kernels *kernels;
  RatioLayout layout;
  Member *members;
  FieldWork fields;
  double *moving, *zeros, *scores, *coef, *weight;
  bool *is_point; /* by column of the chunk */
};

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
  const size_t n_psi =
      pass->psi_kind == PSI_FIELDS ? pass->projection.n_psi : schedule->most_columns;
  RatioWork *work = HOST_ARRAY(host, 1, RatioWork);
  *work = (RatioWork){
      .ratio = ratio,
      .kernels = host->kernels,
      .layout = layout,
      .members = HOST_ARRAY(host, schedule->tile_size, Member),
      .fields = field_work_new(host, pass->w),
      .moving = HOST_ARRAY(host, n_terms * n, double),
      .zeros = HOST_ARRAY(host, n, double),
      .scores = HOST_ARRAY(host, pass->n_outcomes * ratio_moments(pass) * layout.vector, double),
      .coef = HOST_ARRAY(host, n_terms, double),
      .weight = HOST_ARRAY(host, 2 * pass->n_outcomes, double),
      .is_point = HOST_ARRAY(host, schedule->most_columns, bool)};
  memset(work->zeros, 0, n * sizeof(double));
  for (size_t s = 0; s < schedule->tile_size; s++) {
    work->members[s] = (Member){
        .values = HOST_ARRAY(host, pass->variables.n_held + 1, const double *),
        .exposures = HOST_ARRAY(host, schedule->most_columns, const double *),
        .storage = HOST_ARRAY(host, (pass->variables.n_held + schedule->chunk_size) * n, double),
        .held = HOST_ARRAY(host, pass->projection.n_held * n, double),
        .basis = basis_new(host, n, n_terms),
        .unit_basis = HOST_ARRAY(host, n_terms * layout.vector, double),
        .psi = HOST_ARRAY(host, n_psi, Psi),
        .psi_storage = HOST_ARRAY(host, n_psi * layout.vector, double)};
  }
  return work;
}

/* Copies the basis, from vector `first` on, to unit_basis. */
static void normalize_basis(const RatioWork *work, Member *member, size_t first) {
  const Basis *basis = &member->basis;
  for (size_t k = first; k < basis->count; k++) {
    work->ratio->precision->convert(basis->n, basis->columns[k], sqrt(basis->inverse_norm[k]),
                                    member->unit_basis + k * work->layout.vector);
  }
}

static double sum_squares(const double *x, size_t count) {
  double total = 0;
  for (size_t k = 0; k < count; k++) {
    total += x[k] * x[k];
  }
  return total;
}

/* Replaces psi by its residual on the held terms, and returns its squared norm before. The scoring
 * kernel does this when the weight is 1 and the cluster neither resumes nor ends. */
static double remove_held(const RatioWork *work, const Member *member, double *psi) {
  const Precision *precision = work->ratio->precision;
  const size_t n = work->ratio->pass->w->padded;
  precision->coefficients(n, psi, member->unit_basis, member->n_held, work->coef);
  return sum_squares(work->coef, member->n_held) +
         precision->score(n, &(Scoring){.psi = psi,
                                        .basis = member->unit_basis,
                                        .n_basis = member->n_held,
                                        .n_outcomes = 1,
                                        .coef = work->coef,
                                        .weight = &(double){1},
                                        .score = psi,
                                        .totals = psi,
                                        .next_psi = psi});
}

/* The state of loading a site's columns from field_stream(). Equal columns share their storage. */
typedef struct {
  const RatioWork *work;
  Member *member;
  Psi *psi; /* where this field's columns go; NULL if they are not wanted as psi */
  double *psi_storage, *storage;
  const double *values, *kept; /* the last column, and its copy in doubles if it has one */
  double scale;
} Loading;

static void take_psi(void *context, size_t k, const double *values, double divisor) {
  Loading *loading = context;
  const RatioWork *work = loading->work;
  const Assignments *w = work->ratio->pass->w;
  if (!values) {
    loading->psi[k] = loading->psi[k - 1];
    return;
  }
  if (w->weighted) {
    work->kernels->multiply(w->padded, values, w->root, work->moving);
  }
  double *storage = loading->psi_storage;
  work->ratio->precision->convert(w->padded, w->weighted ? work->moving : values, 1 / divisor,
                                  storage);
  loading->psi[k] = (Psi){storage, remove_held(work, loading->member, storage)};
  loading->psi_storage += work->layout.vector;
}

static void take_column(void *context, size_t k, const double *values, double divisor) {
  Loading *loading = context;
  const RatioWork *work = loading->work;
  const size_t n = work->ratio->pass->w->padded;
  if (loading->psi) {
    take_psi(context, k, values, divisor);
  }
  if (values) {
    loading->values = values;
    loading->scale = 1 / divisor;
    loading->kept = NULL;
  }
  if (work->is_point[k] && !loading->kept) {
    work->kernels->doubles->convert(n, loading->values, loading->scale, loading->storage);
    loading->kept = loading->storage;
    loading->storage += n;
  }
  loading->member->exposures[k] = loading->kept;
}

static void load_member(RatioWork *work, Member *member, size_t site, const Chunk *chunk) {
  const Pass *pass = work->ratio->pass;
  const Variables *variables = &pass->variables;
  variables_fill(variables, site, &work->fields, member->storage, member->values);
  member->values[variables->n_held] = NULL;
  member->basis.count = 0;
  basis_add_terms(&member->basis, &pass->projection.terms, 0, pass->projection.n_held,
                  member->values, pass->w->root, member->held);
  normalize_basis(work, member, 0);
  member->n_held = member->basis.count;
  Loading loading = {.work = work,
                     .member = member,
                     .psi = pass->psi_kind == PSI_PARTNERS ? member->psi : NULL,
                     .psi_storage = member->psi_storage,
                     .storage = member->storage + variables->n_held * pass->w->padded};
  field_stream(variables->exposure, site, chunk->columns, chunk->n_columns, &work->fields,
               take_column, &loading);
  for (size_t f = 0, m = 0; f < pass->n_psi_fields; m += pass->psi_fields[f++].n_columns) {
    loading.psi = member->psi + m;
    field_stream(pass->psi_fields + f, site, NULL, pass->psi_fields[f].n_columns, &work->fields,
                 take_psi, &loading);
  }
}

/* Rebuilds the basis of the moving terms, unless the exposure is the same vector as at the last
 * point. */
static void take_exposure(const RatioWork *work, Member *member, const double *exposure) {
  const Pass *pass = work->ratio->pass;
  const size_t n = pass->w->padded, first = pass->projection.n_held;
  if (member->values[pass->variables.n_held] == exposure) {
    return;
  }
  member->values[pass->variables.n_held] = exposure;
  member->basis.count = member->n_held;
  const Terms *terms = &pass->projection.terms;
  const double *root = pass->w->weighted ? pass->w->root : NULL;
  member->exposure_squares =
      squared_norm(work->kernels, n,
                   term_values(work->kernels, n, terms, first, member->values, root, work->moving));
  basis_add_terms(&member->basis, terms, first, first + 1, member->values, root, work->moving);
  const bool varies = member->basis.count > member->n_held;
  member->f_norm = varies ? 1 / sqrt(member->basis.inverse_norm[member->n_held]) : 0;
  if (member->exposure_squares > 0) {
    basis_add_terms(&member->basis, terms, first + 1, terms->count, member->values, root,
                    work->moving + n);
  }
  normalize_basis(work, member, member->n_held);
}

/* One site at one point. `job` points at the sums of the first moment. */
typedef struct {
  const RatioWork *work;
  const Member *member;
  const Chunk *chunk;
  size_t site, point;
  double *sums;
  Scoring job;
} Visit;

/* Adds the score of `psi`, or of 0 if it is NULL, and returns the squared norm of its residual. */
static double score(const Visit *visit, size_t moment, const void *psi, size_t n_basis,
                    const double *weight, const void *next) {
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
  job.next_psi = next ? next : job.psi;
  job.next_totals = (double *)job.totals + 2 * work->layout.vector;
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

/* The site's psi for one moment, or NULL if it has none. */
static const Psi *psi_at(const Visit *visit, size_t moment) {
  const Pass *pass = visit->work->ratio->pass;
  if (moment == pass->projection.n_psi) {
    return NULL;
  }
  if (pass->psi_kind == PSI_FIELDS) {
    return visit->member->psi + moment;
  }
  const int partner = pass->partners[moment + pass->projection.n_psi * visit->point];
  return partner < 0 ? NULL : visit->member->psi + visit->chunk->slot[partner];
}

static void score_psi(const Visit *visit, size_t moment, const void *own_values) {
  const RatioWork *work = visit->work;
  const Member *member = visit->member;
  const Psi *psi = psi_at(visit, moment), *next = psi_at(visit, moment + 1);
  const size_t count = member->basis.count - member->n_held;
  Tally added = {.raw = psi ? psi->squares : 0};
  if (psi && psi->values != own_values) {
    work->ratio->precision->coefficients(work->ratio->pass->w->padded, psi->values,
                                         visit->job.basis, count, work->coef);
    added.left = score(visit, moment, psi->values, count, work->weight, next ? next->values : NULL);
    added.overlap = member->f_norm > 0 ? member->f_norm * work->coef[0] : 0;
  } else {
    score(visit, moment, NULL, 0, work->weight, NULL);
    added.overlap = psi ? member->f_norm * member->f_norm : 0;
  }
  add_tally(visit, moment, work->weight, added);
}

/* Scores f against each weight. It overwrites work->weight, so it must follow score_psi(). */
static void score_exposure(const Visit *visit) {
  const RatioWork *work = visit->work;
  const Member *member = visit->member;
  const size_t n_outcomes = visit->job.n_outcomes;
  for (size_t kind = WEIGHT_FULL; kind <= WEIGHT_BASE; kind++) {
    const size_t moment = work->ratio->pass->projection.n_psi + kind;
    double *weight = work->weight + kind * n_outcomes;
    add_tally(visit, moment, weight, (Tally){.raw = member->exposure_squares});
    for (size_t outcome = 0; outcome < n_outcomes; outcome++) {
      weight[outcome] *= member->f_norm;
    }
    score(visit, moment, member->f_norm > 0 ? visit->job.basis : NULL, 0, weight, NULL);
  }
}

static void visit_site(RatioWork *work, Tile tile, size_t site, const Chunk *chunk, size_t point,
                       double *sums) {
  const Pass *pass = work->ratio->pass;
  const RatioLayout *layout = &work->layout;
  Member *member = work->members + (site - tile.first);
  const bool carried = is_piece(pass, tile);
  const size_t score_step = carried ? layout->length : ratio_moments(pass) * layout->vector;
  const Visit visit = {work,
                       member,
                       chunk,
                       site,
                       point,
                       sums,
                       {.basis = member->unit_basis + member->n_held * layout->vector,
                        .n_outcomes = pass->n_outcomes,
                        .coef = work->coef,
                        .resumes = resumes_cluster(pass, site),
                        .ends = ends_cluster(pass, site),
                        .score = carried ? sums + layout->carry : work->scores,
                        .totals = sums + layout->totals,
                        .score_step = score_step * sizeof(double),
                        .total_step = layout->length * sizeof(double)}};
  const int slot = chunk->slot[pass->column[point]];
  take_exposure(work, member, member->exposures[slot]);
  for (size_t k = 0; k < 2 * pass->n_outcomes; k++) {
    work->weight[k] = weight_at(pass, site, k / pass->n_outcomes,
                                point * pass->n_outcomes + k % pass->n_outcomes);
  }
  const void *own_values = pass->psi_kind == PSI_PARTNERS ? member->psi[slot].values : NULL;
  for (size_t m = 0; m < pass->projection.n_psi; m++) {
    score_psi(&visit, m, own_values);
  }
  score_exposure(&visit);
}

void ratio_sweep(RatioWork *work, Tile tile, const Chunk *chunk, double *sums) {
  memset(work->is_point, 0, chunk->n_columns * sizeof(bool));
  for (size_t point = chunk->first; point < chunk->first + chunk->count; point++) {
    work->is_point[chunk->slot[work->ratio->pass->column[point]]] = true;
  }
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
