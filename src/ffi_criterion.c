#include "ffi.h"

#include "criterion.h"
#include "ratio.h"
#include "studentize.h"
#include <string.h>

static size_t read_psi(Host *host, SEXP list, Pass *pass) {
  static const char *const kinds[] = {"fields", "partners", "terms", NULL};
  const Variables *variables = &pass->variables;
  pass->psi_kind = (PsiKind)read_choice(list, "kind", kinds);
  if (pass->psi_kind == PSI_FIELDS) {
    SEXP given = read_list(list, "fields");
    pass->n_psi_fields = length_of(list, "fields");
    Field *fields = HOST_ARRAY(host, pass->n_psi_fields, Field);
    size_t n_psi = 0;
    for (size_t f = 0; f < pass->n_psi_fields; f++) {
      fields[f] = read_field(host, VECTOR_ELT(given, (R_xlen_t)f), pass->w, variables->n_sites);
      n_psi += fields[f].n_columns;
    }
    pass->psi_fields = fields;
    return n_psi;
  }
  if (pass->psi_kind == PSI_TERMS) {
    pass->psi_terms = read_terms(list, variables_count(variables));
    if (!has(list, "mixing")) {
      return pass->psi_terms.count;
    }
    pass->mixing = read_finite(list, "mixing", ANY_LENGTH);
    return columns_of(list, "mixing", pass->psi_terms.count * variables->n_sites * pass->n_points);
  }
  require(variables->exposure != NULL, "partners");
  pass->partners = read_indices(host, list, "partners", ANY_LENGTH, 0,
                                variables->exposure ? variables->exposure->n_columns : 0);
  return columns_of(list, "partners", pass->n_points);
}

static Projection read_projection(SEXP list, const Pass *pass, size_t n_psi) {
  static const char *const kinds[] = {"poly", "ridge", "cells", "kernel", NULL};
  const size_t n_variables = variables_count(&pass->variables);
  Projection projection = {.kind = (ProjectionKind)read_choice(list, "kind", kinds),
                           .w = pass->w,
                           .n_psi = n_psi,
                           .terms = read_terms(list, n_variables),
                           .has_exposure = pass->variables.exposure != NULL};
  const Terms *terms = &projection.terms;
  require(terms->count > 0 && n_psi > 0, "powers");
  while (projection.n_held < terms->count &&
         !(projection.has_exposure && terms->powers[(projection.n_held + 1) * n_variables - 1])) {
    projection.n_held++;
  }
  for (size_t term = projection.n_held; term < terms->count; term++) {
    require(terms->powers[(term + 1) * n_variables - 1] != 0, "powers");
  }
  if (projection.kind == PROJECT_RIDGE) {
    projection.penalized = read_integers(list, "penalized", terms->count, 0, 1);
    projection.folds = read_count(list, "folds");
  }
  if (projection.kind == PROJECT_KERNEL) {
    projection.bandwidth = read_number(list, "bandwidth");
  }
  return projection;
}

static void read_clusters(Host *host, SEXP args, Pass *pass) {
  const size_t n_sites = pass->variables.n_sites;
  pass->cluster = read_indices(host, args, "cluster", n_sites, 1, n_sites);
  require(pass->cluster[0] == 0, "cluster");
  for (size_t site = 1; site < n_sites; site++) {
    const int step = pass->cluster[site] - pass->cluster[site - 1];
    require(step == 0 || step == 1, "cluster");
  }
  pass->n_clusters = (size_t)pass->cluster[n_sites - 1] + 1;
}

static Pass read_pass(Host *host, SEXP args, const Assignments *w) {
  Pass pass = {.w = w, .variables = read_variables(host, args, w)};
  const Field *exposure = pass.variables.exposure;
  for (size_t b = 0; b < w->count; b++) {
    require(w->root[b] > 0, "weight");
  }
  read_clusters(host, args, &pass);
  pass.n_points = length_of(args, "column");
  pass.column =
      read_indices(host, args, "column", ANY_LENGTH, 1, exposure ? exposure->n_columns : 1);
  const size_t n_psi = read_psi(host, read_list(args, "psi"), &pass);
  pass.projection = read_projection(read_list(args, "projection"), &pass, n_psi);
  pass.n_weights = read_count(args, "n_weights");
  pass.n_outcomes =
      columns_of(args, "weights", pass.variables.n_sites * pass.n_weights * pass.n_points);
  require(pass.n_outcomes > 0, "weights");
  pass.weights = read_doubles(args, "weights", ANY_LENGTH);
  /* Only assignments of equal weight can change places. */
  pass.observed =
      has(args, "observed")
          ? read_indices(host, args, "observed", pass.n_outcomes, 1, w->weighted ? 1 : w->count)
          : memset(HOST_ARRAY(host, pass.n_outcomes, int), 0, pass.n_outcomes * sizeof(int));
  return pass;
}

static void read_moments(Host *host, SEXP args, Pass *pass) {
  static const char *const statistics[] = {"observed", "quadratic", "largest", NULL};
  const size_t n = pass->n_moments = length_of(args, "psi_of");
  const size_t n_entries = pass->n_outcomes * pass->n_points;
  require(n > 0 && n <= MOST_MOMENTS, "psi_of");
  pass->psi_of = read_indices(host, args, "psi_of", n, 1, pass->projection.n_psi);
  pass->weight_of = read_indices(host, args, "weight_of", n, 1, pass->n_weights);
  pass->statistic = (Statistic)read_choice(args, "statistic", statistics);
  if (has(args, "span")) {
    pass->span = read_finite(args, "span", n * n * n_entries);
    pass->span_df = read_integers(args, "span_df", n_entries, 0, n);
  }
}

SEXP ffi_ratio(SEXP args) {
  Host host = read_host(args);
  const Assignments w = read_assignments(&host, read_list(args, "assignments"));
  const Pass pass = read_pass(&host, args, &w);
  const Projection *projection = &pass.projection;
  require(pass.n_weights == 2 && pass.psi_kind != PSI_TERMS, "psi");
  require(projection->n_psi <= MOST_MOMENTS && projection->n_held < projection->terms.count,
          "powers");
  const Ratio ratio = {&pass, read_finite(args, "mass", pass.variables.n_sites),
                       read_flag(args, "single") ? host.kernels->singles : host.kernels->doubles};
  const size_t n_entries = pass.n_outcomes * pass.n_points;
  SEXP out = PROTECT(
      Rf_mkNamed(VECSXP, (const char *[]){"statistic", "p.value", "t", "df", "doubtful", ""}));
  RatioResult result;
  result.statistic = new_doubles(&host, out, "statistic", 1, n_entries);
  result.p_value = new_doubles(&host, out, "p.value", 1, n_entries);
  result.t = new_doubles(&host, out, "t", 1, n_entries);
  result.df = new_integers(&host, out, "df", n_entries);
  result.doubtful = new_integers(&host, out, "doubtful", n_entries);
  ratio_pass(&host, &ratio, result);
  UNPROTECT(1);
  return out;
}

SEXP ffi_criterion(SEXP args) {
  static const char *const kept[] = {"nothing", "sites", "clusters", NULL};
  Host host = read_host(args);
  const Assignments w = read_assignments(&host, read_list(args, "assignments"));
  Pass pass = read_pass(&host, args, &w);
  read_moments(&host, args, &pass);
  const size_t n = pass.n_moments, n_entries = pass.n_outcomes * pass.n_points;
  const int keep = read_choice(args, "keep", kept);
  SEXP out = PROTECT(Rf_mkNamed(
      VECSXP, (const char *[]){"statistic", "p.value", "df", "moments", "raw", "sigma", "within",
                               "observed_within", "directions", "scores", ""}));
  PassResult result = {0};
  result.statistic = new_doubles(&host, out, "statistic", 1, n_entries);
  result.p_value = new_doubles(&host, out, "p.value", 1, n_entries);
  result.df = new_integers(&host, out, "df", n_entries);
  result.moments = new_doubles(&host, out, "moments", n, n_entries);
  result.raw = new_doubles(&host, out, "raw", n, n_entries);
  result.sigma = new_doubles(&host, out, "sigma", n * n, n_entries);
  result.within = new_doubles(&host, out, "within", n * n, n_entries);
  result.observed_within = new_doubles(&host, out, "observed_within", n * n, n_entries);
  result.directions = new_doubles(&host, out, "directions", n * n, n_entries);
  if (keep == 1) {
    result.site_scores = new_doubles(&host, out, "scores", pass.variables.n_sites, n * n_entries);
  } else if (keep == 2) {
    result.cluster_scores =
        new_doubles(&host, out, "scores", w.count * pass.n_clusters, n * n_entries);
  }
  criterion_pass(&host, &pass, &result);
  UNPROTECT(1);
  return out;
}

SEXP ffi_whiten(SEXP args) {
  Host host = read_host(args);
  const size_t n = length_of(args, "raw");
  require(n > 0 && n <= MOST_MOMENTS, "raw");
  Spread spread = {n,
                   read_doubles(args, "sigma", n * n),
                   read_doubles(args, "within", n * n),
                   read_doubles(args, "raw", n),
                   NULL,
                   0};
  if (has(args, "span")) {
    spread.span = read_finite(args, "span", ANY_LENGTH);
    spread.span_df = columns_of(args, "span", n);
    require(spread.span_df <= n, "span");
  }
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, (const char *[]){"df", "directions", "between", ""}));
  int *df = new_integers(&host, out, "df", 1);
  double *directions = new_doubles(&host, out, "directions", n, n);
  double *between = new_doubles(&host, out, "between", n, n);
  *df = (int)whiten(&spread, directions, between,
                    HOST_ARRAY(&host, whitening_work_length(n), double));
  UNPROTECT(1);
  return out;
}
