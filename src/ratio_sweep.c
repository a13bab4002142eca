/* Each psi is replaced by its residual on the held terms once for each site. At each point the
 * moving terms are made orthonormal, and stay in the first-level cache while each psi is read
 * twice: for its coefficients, and for its score. With several outcomes a tile's residuals are kept
 * instead, and all the outcomes are scored from them. */
#include "ratio_sweep.h"

#include "pairs.h"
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

/* What a site adds to one moment: `scale` times the residual that `job` describes, or nothing if
 * its psi is NULL. The tally lacks `left`, which scoring finds. */
typedef struct {
  Scoring job;
  double scale;
  Tally tally;
} Residual;

struct RatioWork {
  const Ratio *ratio;
  const Kernels *kernels;
  RatioLayout layout;
  Member *members;
  FieldWork fields;
  double *moving, *zeros, *coef;
  double *scores; /* one outcome's, of the cluster in progress; or a tile's residuals */
  Residual *kept; /* of the tile, by site within moment */
  size_t tile_size;
  PairQueue *queue; /* NULL for one outcome */
  bool *is_point;   /* by column of the chunk */
};

RatioLayout ratio_layout(const Ratio *ratio) {
  const Pass *pass = ratio->pass;
  const size_t count = ratio_moments(pass);
  RatioLayout layout = {.vector = pass->w->padded * ratio->precision->size / sizeof(double)};
  layout.totals = padded_length(count * sizeof(Tally) / sizeof(double));
  layout.moment = (pass->n_clusters < pass->variables.n_sites ? 3 : 2) * layout.vector;
  layout.length = layout.totals + count * layout.moment;
  return layout;
}

RatioWork *ratio_work_new(Host *host, const Ratio *ratio, const Schedule *schedule) {
  const Pass *pass = ratio->pass;
  const RatioLayout layout = ratio_layout(ratio);
  const size_t n = pass->w->padded, n_terms = pass->projection.terms.count;
  const size_t n_psi =
      pass->psi_kind == PSI_FIELDS ? pass->projection.n_psi : schedule->most_columns;
  const size_t n_kept = ratio_moments(pass) * (pass->n_outcomes > 1 ? schedule->tile_size : 1);
  RatioWork *work = HOST_ARRAY(host, 1, RatioWork);
  *work = (RatioWork){.ratio = ratio,
                      .kernels = host->kernels,
                      .layout = layout,
                      .members = HOST_ARRAY(host, schedule->tile_size, Member),
                      .fields = field_work_new(host, pass->w),
                      .moving = HOST_ARRAY(host, n_terms * n, double),
                      .zeros = HOST_ARRAY(host, n, double),
                      .scores = HOST_ARRAY(host, n_kept * layout.vector, double),
                      .kept = HOST_ARRAY(host, n_kept, Residual),
                      .coef = HOST_ARRAY(host, n_terms, double),
                      .tile_size = schedule->tile_size,
                      .queue = pass->n_outcomes > 1 ? pairs_new(host, ratio->precision, n) : NULL,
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
 * kernel does this when the weight is 1 and the cluster goes on from zeros. */
static double remove_held(const RatioWork *work, const Member *member, double *psi) {
  const Precision *precision = work->ratio->precision;
  const size_t n = work->ratio->pass->w->padded;
  precision->coefficients(n, psi, member->unit_basis, member->n_held, work->coef);
  return sum_squares(work->coef, member->n_held) +
         precision->score(n, &(Scoring){.psi = psi,
                                        .basis = member->unit_basis,
                                        .n_basis = member->n_held,
                                        .coef = work->coef,
                                        .weight = 1,
                                        .so_far = work->zeros,
                                        .out = psi,
                                        .out_step = BLOCK,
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

/* One site at one point, whose outcomes' sums start at `sums`. */
typedef struct {
  const RatioWork *work;
  const Member *member;
  const Chunk *chunk;
  size_t site, point;
  double *sums;
} Visit;

/* The site's psi for one moment, or NULL if it has none. */
static const Psi *psi_at(const Visit *visit, size_t moment) {
  const Pass *pass = visit->work->ratio->pass;
  if (moment >= pass->projection.n_psi) {
    return NULL;
  }
  if (pass->psi_kind == PSI_FIELDS) {
    return visit->member->psi + moment;
  }
  const int partner = pass->partners[moment + pass->projection.n_psi * visit->point];
  return partner < 0 ? NULL : visit->member->psi + visit->chunk->slot[partner];
}

static Residual residual_of(const Visit *visit, size_t moment) {
  const RatioWork *work = visit->work;
  const Pass *pass = work->ratio->pass;
  const Member *member = visit->member;
  const Psi *psi = psi_at(visit, moment), *next = psi_at(visit, moment + 1);
  const double *basis = member->unit_basis + member->n_held * work->layout.vector;
  Residual found = {{.basis = basis, .coef = work->coef, .next_psi = next ? next->values : basis},
                    1,
                    {.raw = psi ? psi->squares : 0}};
  if (moment >= pass->projection.n_psi) {
    found.job.psi = member->f_norm > 0 ? basis : NULL;
    found.scale = member->f_norm;
    found.tally.raw = member->exposure_squares;
  } else if (psi && pass->psi_kind == PSI_PARTNERS &&
             psi->values == member->psi[visit->chunk->slot[pass->column[visit->point]]].values) {
    found.tally.overlap = member->f_norm * member->f_norm;
  } else if (psi) {
    found.job.psi = psi->values;
    found.job.n_basis = member->basis.count - member->n_held;
    work->ratio->precision->coefficients(pass->w->padded, psi->values, basis, found.job.n_basis,
                                         work->coef);
    found.tally.overlap = member->f_norm > 0 ? member->f_norm * work->coef[0] : 0;
  }
  return found;
}

static void run_scoring(const RatioWork *work, Residual *residual) {
  residual->job.psi = residual->job.psi ? residual->job.psi : work->zeros;
  residual->tally.left =
      work->ratio->precision->score(work->ratio->pass->w->padded, &residual->job);
}

/* Those of the visit's site, and then of the sites after it. */
static const double *outcome_weights(const Visit *visit, size_t moment, size_t outcome) {
  const Pass *pass = visit->work->ratio->pass;
  const size_t kind = moment == pass->projection.n_psi + WEIGHT_BASE ? WEIGHT_BASE : WEIGHT_FULL;
  return weights_of(pass, kind, visit->point * pass->n_outcomes + outcome) + visit->site;
}

static inline void add_tally(Tally *tally, const Visit *visit, double weight, Tally added) {
  const double mass = visit->work->ratio->mass[visit->site];
  tally->raw += weight * weight * added.raw;
  tally->left += mass * added.left;
  tally->overlap += mass * added.overlap;
}

/* With one outcome, each residual is scored as it is found. */
static void score_site(const Visit *visit, bool carried) {
  const RatioWork *work = visit->work;
  const Pass *pass = work->ratio->pass;
  const RatioLayout *layout = &work->layout;
  const bool resumes = resumes_cluster(pass, visit->site), ends = ends_cluster(pass, visit->site);
  for (size_t moment = 0; moment < ratio_moments(pass); moment++) {
    const double weight = *outcome_weights(visit, moment, 0);
    double *totals = visit->sums + layout->totals + moment * layout->moment;
    Residual residual = residual_of(visit, moment);
    Scoring *job = &residual.job;
    job->weight = weight * residual.scale;
    double *score = carried ? totals + 2 * layout->vector : work->scores + moment * layout->vector;
    job->so_far = resumes ? score : work->zeros;
    job->ends = ends;
    job->out = ends ? totals : score;
    job->out_step = BLOCK;
    job->next_totals = totals + layout->moment;
    if (job->psi || resumes == ends) {
      run_scoring(work, &residual);
    }
    add_tally((Tally *)visit->sums + moment, visit, weight, residual.tally);
  }
}

/* Where a tile's residuals for one moment are kept, interleaved by site. */
static double *kept_residuals(const RatioWork *work, size_t moment) {
  return work->scores + moment * work->tile_size * work->layout.vector;
}

/* With several, the residuals of the tile's site `s` are kept until the whole tile is scored. */
static void keep_site(const Visit *visit, size_t s) {
  const RatioWork *work = visit->work;
  for (size_t moment = 0; moment < ratio_moments(work->ratio->pass); moment++) {
    Residual *residual = work->kept + s + work->tile_size * moment;
    *residual = residual_of(visit, moment);
    Scoring *job = &residual->job;
    job->weight = 1;
    job->so_far = work->zeros;
    job->out = (char *)kept_residuals(work, moment) + s * BLOCK * work->ratio->precision->size;
    job->out_step = work->tile_size * BLOCK;
    run_scoring(work, residual);
  }
}

static void score_tile(const Visit *visits, Pairing pairing) {
  const RatioWork *work = visits->work;
  const RatioLayout *layout = &work->layout;
  const size_t count = pairing.cluster_end[pairing.n_clusters - 1];
  for (size_t moment = 0; moment < ratio_moments(work->ratio->pass); moment++) {
    const Residual *residuals = work->kept + work->tile_size * moment;
    pairing.x = kept_residuals(work, moment);
    pairs_begin(work->queue, pairing);
    for (size_t outcome = 0; outcome < work->ratio->pass->n_outcomes; outcome++) {
      double *sums = visits->sums + outcome * layout->length;
      double *weights = pairs_add(work->queue, sums + layout->totals + moment * layout->moment);
      const double *of_site = outcome_weights(visits, moment, outcome);
      Tally tally = ((Tally *)sums)[moment];
      for (size_t s = 0; s < count; s++) {
        weights[PAIR_WEIGHTS * s] = of_site[s] * residuals[s].scale;
        add_tally(&tally, visits + s, of_site[s], residuals[s].tally);
      }
      ((Tally *)sums)[moment] = tally;
    }
    pairs_flush(work->queue);
  }
}

void ratio_sweep(RatioWork *work, Tile tile, const Chunk *chunk, double *sums) {
  const Pass *pass = work->ratio->pass;
  memset(work->is_point, 0, chunk->n_columns * sizeof(bool));
  for (size_t point = chunk->first; point < chunk->first + chunk->count; point++) {
    work->is_point[chunk->slot[pass->column[point]]] = true;
  }
  size_t cluster_end[MAX_TILE];
  Pairing pairing = {.stride = work->tile_size,
                     .cluster_end = cluster_end,
                     .n_clusters = cluster_ends(pass, tile, cluster_end),
                     .resumes = resumes_cluster(pass, tile.first),
                     .continues = !ends_cluster(pass, tile.first + tile.count - 1)};
  for (size_t s = 0; s < tile.count; s++) {
    load_member(work, work->members + s, tile.first + s, chunk);
  }
  for (size_t point = chunk->first; point < chunk->first + chunk->count; point++) {
    Visit visits[MAX_TILE];
    for (size_t s = 0; s < tile.count; s++) {
      Member *member = work->members + s;
      visits[s] = (Visit){work, member, chunk, tile.first + s, point, sums};
      take_exposure(work, member, member->exposures[chunk->slot[pass->column[point]]]);
      if (work->queue) {
        keep_site(visits + s, s);
      } else {
        score_site(visits + s, is_piece(pass, tile));
      }
    }
    if (work->queue && tile.count > 0) {
      score_tile(visits, pairing);
    }
    sums += pass->n_outcomes * work->layout.length;
  }
}
