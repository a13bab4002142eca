#include "sweep.h"

#include <string.h>

typedef struct {
  Site site;
  double *storage, *psi_storage, *psi_norm;
  const double **exposures; /* the chunk's columns */
} SiteWork;

struct SweepWork {
  const Pass *pass;
  const PassResult *result;
  const Kernels *kernels;
  const Wide *wide;
  SumLayout layout;
  SiteWork members[MAX_TILE];
  FieldWork fields;
  ProjectionWork projection;
  double *zeros, *weight, *scratch, *term_storage;
  double *scores; /* without ranks: those of the cluster in progress, for each outcome */
  const double **terms;
  double **mixed;
};

static size_t scores_length(const Pass *pass) {
  return pass->n_moments * pass->w->padded + SPARE_SCORES;
}

SumLayout sum_layout(const Pass *pass, const Wide *wide) {
  const size_t n = pass->w->padded, n_moments = pass->n_moments;
  SumLayout layout = {0};
  layout.n_products = is_diagonal(pass) ? n_moments : n_moments * (n_moments + 1) / 2;
  /* Without ranks, only the products' sum over assignments is needed. */
  layout.product_step = pass->statistic == STATISTIC_OBSERVED ? 0 : layout.n_products * BLOCK;
  layout.products = layout.sums + n_moments * n;
  const size_t product_length = pass->statistic == STATISTIC_OBSERVED ? BLOCK : n;
  layout.raw = layout.products + (wide ? 0 : layout.n_products * product_length);
  layout.observed_within = layout.raw + padded_length(n_moments);
  layout.observed_scores = layout.observed_within + padded_length(n_moments * n_moments);
  layout.carry = layout.observed_scores + padded_length(n_moments);
  layout.length =
      layout.carry + (pass->n_clusters < pass->variables.n_sites ? scores_length(pass) : 0);
  return layout;
}

SweepWork *sweep_work_new(Host *host, const Pass *pass, const PassResult *result, const Wide *wide,
                          size_t tile_size, size_t most_columns) {
  const size_t n = pass->w->padded;
  SweepWork *work = HOST_ARRAY(host, 1, SweepWork);
  *work =
      (SweepWork){.pass = pass,
                  .result = result,
                  .kernels = host->kernels,
                  .wide = wide,
                  .layout = sum_layout(pass, wide),
                  .fields = field_work_new(host, pass->w),
                  .projection = projection_work_new(host, &pass->projection),
                  .zeros = HOST_ARRAY(host, n, double),
                  .term_storage = HOST_ARRAY(host, pass->psi_terms.count * n, double),
                  .terms = HOST_ARRAY(host, pass->psi_terms.count, const double *),
                  .mixed = HOST_ARRAY(host, pass->projection.n_psi, double *),
                  .weight = HOST_ARRAY(host, MAX_TILE * pass->n_moments * pass->n_outcomes, double),
                  .scratch = HOST_ARRAY(host, MAX_TILE * pass->n_moments * BLOCK, double)};
  memset(work->zeros, 0, n * sizeof(double));
  for (size_t s = 0; s < tile_size; s++) {
    work->members[s] =
        (SiteWork){site_new(host, &pass->projection),
                   HOST_ARRAY(host, (pass->variables.n_held + most_columns) * n, double),
                   HOST_ARRAY(host, pass->projection.n_psi * n, double),
                   HOST_ARRAY(host, pass->projection.n_psi, double),
                   HOST_ARRAY(host, most_columns, const double *)};
  }
  if (pass->statistic == STATISTIC_OBSERVED) {
    work->scores = HOST_ARRAY(host, pass->n_outcomes * scores_length(pass), double);
    memset(work->scores, 0, pass->n_outcomes * scores_length(pass) * sizeof(double));
    /* A dense exposure changes at every point, so no residual is used twice. The sites then share
     * one buffer, which stays in the cache. */
    const Field *exposure = pass->variables.exposure;
    for (size_t s = 1; s < tile_size && exposure && exposure->kind == FIELD_DENSE; s++) {
      work->members[s].site.residuals = work->members[0].site.residuals;
    }
  }
  return work;
}

static void load_site(SweepWork *work, SiteWork *member, size_t index, const Chunk *chunk) {
  const Pass *pass = work->pass;
  const Variables *variables = &pass->variables;
  const size_t n = pass->w->padded, n_psi = pass->projection.n_psi;
  Site *site = &member->site;
  site->held_known = site->psi_known = false;
  variables_fill(variables, index, &work->fields, member->storage, site->values);
  if (variables->exposure) {
    field_fill(variables->exposure, index, chunk->columns, chunk->n_columns, &work->fields,
               member->storage + variables->n_held * n, member->exposures);
  }
  if (pass->psi_kind != PSI_FIELDS) {
    return;
  }
  for (size_t f = 0, m = 0; f < pass->n_psi_fields; m += pass->psi_fields[f++].n_columns) {
    field_fill(pass->psi_fields + f, index, NULL, pass->psi_fields[f].n_columns, &work->fields,
               member->psi_storage + m * n, site->psi + m);
  }
  /* Backwards, since a column that equals an earlier one points at that one's storage. */
  for (size_t m = n_psi; pass->w->weighted && m-- > 0;) {
    work->kernels->multiply(n, site->psi[m], pass->w->root, member->psi_storage + m * n);
    site->psi[m] = member->psi_storage + m * n;
  }
}

static void mix_psi(const SweepWork *work, SiteWork *member, size_t index, size_t point) {
  const Pass *pass = work->pass;
  const size_t n = pass->w->padded, n_psi = pass->projection.n_psi, n_terms = pass->psi_terms.count;
  const double *coef = pass->mixing + n_terms * n_psi * (index + pass->variables.n_sites * point);
  for (size_t k = 0; k < n_terms; k++) {
    const double *values =
        term_values(work->kernels, n, &pass->psi_terms, k, member->site.values,
                    pass->w->weighted ? pass->w->root : NULL, work->term_storage + k * n);
    work->terms[k] = values ? values : pass->w->root;
  }
  for (size_t m = 0; m < n_psi; m++) {
    member->site.psi[m] = work->mixed[m] = member->psi_storage + m * n;
  }
  work->kernels->combine(
      n, &(Combination){work->mixed, NULL, n_psi, BLOCK, work->terms, n_terms, coef});
  member->site.psi_known = false;
}

static void update_psi(const SweepWork *work, SiteWork *member, const Chunk *chunk, size_t point) {
  const Pass *pass = work->pass;
  const size_t n = pass->w->padded, n_psi = pass->projection.n_psi;
  Site *site = &member->site;
  site->psi_known = false;
  for (size_t m = 0; m < n_psi; m++) {
    double *storage = member->psi_storage + m * n;
    site->psi[m] = storage;
    if (pass->psi_kind == PSI_TERMS) {
      term_fill(work->kernels, n, &pass->psi_terms, m, site->values, pass->w->root, storage);
      continue;
    }
    const int partner = pass->partners[m + n_psi * point];
    const double *values = partner < 0 ? work->zeros : member->exposures[chunk->slot[partner]];
    if (pass->w->weighted) {
      work->kernels->multiply(n, values, pass->w->root, storage);
    } else {
      site->psi[m] = values;
    }
  }
}

/* Brings a site's residuals up to date for a point. Nothing is done if neither the exposure nor psi
 * has changed since the last. */
static void advance_site(SweepWork *work, SiteWork *member, size_t index, const Chunk *chunk,
                         size_t point) {
  const Pass *pass = work->pass;
  const double **exposure = member->site.values + pass->variables.n_held;
  const double *now =
      pass->variables.exposure ? member->exposures[chunk->slot[pass->column[point]]] : NULL;
  if (point > chunk->first && now == *exposure && pass->psi_kind != PSI_PARTNERS && !pass->mixing) {
    return;
  }
  *exposure = now;
  if (pass->mixing) {
    mix_psi(work, member, index, point);
  } else if (pass->psi_kind != PSI_FIELDS) {
    update_psi(work, member, chunk, point);
  }
  for (size_t m = 0; m < pass->projection.n_psi && !member->site.psi_known; m++) {
    member->psi_norm[m] = squared_norm(work->kernels, pass->w->padded, member->site.psi[m]);
  }
  project(&pass->projection, &member->site, &work->projection);
  member->site.psi_known = true;
}

static void add_observed(const SweepWork *work, const SiteWork *member, size_t site,
                         const double *weight, size_t entry, double *running) {
  const Pass *pass = work->pass;
  const size_t n_moments = pass->n_moments;
  const double unweight = 1 / pass->w->root[0];
  double *scores = running + work->layout.observed_scores,
         *within = running + work->layout.observed_within;
  for (size_t j = 0; j < n_moments; j++) {
    const size_t m = (size_t)pass->psi_of[j];
    const double score =
        unweight * weight[j] *
        member->site.residuals[interleaved(observed_of(pass, entry), m, pass->projection.n_psi)];
    running[work->layout.raw + j] += weight[j] * weight[j] * member->psi_norm[m];
    scores[j] += score;
    if (work->result->site_scores) {
      work->result->site_scores[site + pass->variables.n_sites * (j + n_moments * entry)] = score;
    }
  }
  for (size_t j = 0; j < n_moments && ends_cluster(pass, site); j++) {
    for (size_t i = j; i < n_moments; i++) {
      within[i + n_moments * j] += scores[i] * scores[j];
    }
    scores[j] = 0;
  }
}

static void keep_cluster_scores(const SweepWork *work, const SiteWork *member, size_t site,
                                const double *weight, size_t entry) {
  const Pass *pass = work->pass;
  for (size_t j = 0; j < pass->n_moments; j++) {
    const size_t column =
        (size_t)pass->cluster[site] + pass->n_clusters * (j + pass->n_moments * entry);
    double *scores = work->result->cluster_scores + pass->w->count * column;
    for (size_t b = 0; b < pass->w->count; b += BLOCK) {
      const double *residuals =
          member->site.residuals + interleaved(b, (size_t)pass->psi_of[j], pass->projection.n_psi);
      const double *root = pass->w->weighted ? pass->w->root + b : NULL, times = weight[j];
      for (size_t k = 0, end = least(BLOCK, pass->w->count - b); k < end; k++) {
        scores[b + k] += (root ? times / root[k] : times) * residuals[k];
      }
    }
  }
}

/* Returns the weights of the tile's site `s`, having added its observed scores and kept any scores
 * that were asked for. */
static const double *weigh_site(SweepWork *work, Tile tile, size_t s, size_t entry,
                                double *running) {
  const Pass *pass = work->pass;
  double *weight = work->weight + (s + entry % pass->n_outcomes * MAX_TILE) * pass->n_moments;
  for (size_t j = 0; j < pass->n_moments; j++) {
    weight[j] = weights_of(pass, (size_t)pass->weight_of[j], entry)[tile.first + s];
  }
  add_observed(work, work->members + s, tile.first + s, weight, entry, running);
  if (work->result->cluster_scores) {
    keep_cluster_scores(work, work->members + s, tile.first + s, weight, entry);
  }
  return weight;
}

/* For the assignments `from` some block on, but without an outcome's weights and sums. */
static Accumulation accumulation_for(const SweepWork *work, Tile tile, size_t from) {
  const Pass *pass = work->pass;
  Accumulation job = {.n_psi = pass->projection.n_psi,
                      .n_moments = pass->n_moments,
                      .psi_of = pass->psi_of,
                      .resumes = resumes_cluster(pass, tile.first),
                      .continues = !ends_cluster(pass, tile.first + tile.count - 1),
                      .n_products = work->layout.n_products,
                      .diagonal = is_diagonal(pass),
                      .scratch = work->scratch};
  for (size_t s = 0; s < tile.count; s++) {
    job.residuals[s] = work->members[s].site.residuals + from * job.n_psi;
  }
  job.n_clusters = cluster_ends(pass, tile, job.cluster_end);
  return job;
}

/* With ranks, each assignment has products of its own. They are too many for the cache, so the
 * whole tile is added at once. Several outcomes share each stretch of its residuals there. */
static void add_ranked(SweepWork *work, Tile tile, const Chunk *chunk, size_t point,
                       double *all_sums) {
  const Pass *pass = work->pass;
  const size_t n = pass->w->padded, stretch = pass->n_outcomes > 1 && !work->wide ? 8 * BLOCK : n;
  for (size_t s = 0; s < tile.count; s++) {
    advance_site(work, work->members + s, tile.first + s, chunk, point);
    for (size_t outcome = 0; outcome < pass->n_outcomes; outcome++) {
      weigh_site(work, tile, s, point * pass->n_outcomes + outcome,
                 all_sums + outcome * work->layout.length);
    }
  }
  for (size_t from = 0; from < n; from += stretch) {
    Accumulation job = accumulation_for(work, tile, from);
    for (size_t outcome = 0; outcome < pass->n_outcomes; outcome++) {
      double *running = all_sums + outcome * work->layout.length;
      job.weight = work->weight + outcome * MAX_TILE * pass->n_moments;
      job.sums = running + work->layout.sums + from * job.n_moments;
      job.products = running + work->layout.products + from * job.n_products;
      job.carry = running + work->layout.carry + from * job.n_moments;
      if (work->wide) {
        const size_t item = (point - chunk->first) * pass->n_outcomes + outcome;
        job.stored = wide_scores(work->wide, item, (size_t)pass->cluster[tile.first]);
      }
      work->kernels->accumulate(least(stretch, n - from), &job);
    }
  }
}

/* Without ranks the products are few, so each site is added while its residuals are still in the
 * cache. */
static void add_pooled(SweepWork *work, Tile tile, const Chunk *chunk, size_t point,
                       double *all_sums) {
  const Pass *pass = work->pass;
  for (size_t s = 0; s < tile.count; s++) {
    advance_site(work, work->members + s, tile.first + s, chunk, point);
    for (size_t outcome = 0; outcome < pass->n_outcomes; outcome++) {
      double *running = all_sums + outcome * work->layout.length;
      const Pooling job = {
          .residuals = work->members[s].site.residuals,
          .weight = weigh_site(work, tile, s, point * pass->n_outcomes + outcome, running),
          .n_psi = pass->projection.n_psi,
          .n_moments = pass->n_moments,
          .psi_of = pass->psi_of,
          .resumes = resumes_cluster(pass, tile.first + s),
          .ends = ends_cluster(pass, tile.first + s),
          .scores = is_piece(pass, tile) ? running + work->layout.carry
                                         : work->scores + outcome * scores_length(pass),
          .sums = running + work->layout.sums,
          .products = running + work->layout.products};
      work->kernels->pool(pass->w->padded, &job);
    }
  }
}

void sweep_tile(SweepWork *work, Tile tile, const Chunk *chunk, double *all_sums) {
  const Pass *pass = work->pass;
  for (size_t s = 0; s < tile.count; s++) {
    load_site(work, work->members + s, tile.first + s, chunk);
  }
  for (size_t point = chunk->first; point < chunk->first + chunk->count; point++) {
    (pass->statistic == STATISTIC_OBSERVED ? add_pooled : add_ranked)(work, tile, chunk, point,
                                                                      all_sums);
    all_sums += pass->n_outcomes * work->layout.length;
  }
}
