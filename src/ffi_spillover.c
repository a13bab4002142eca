#include "ffi.h"

#include "lots.h"
#include "spillover.h"
#include <limits.h>

static Spillover read_spillover(Host *host, SEXP args, const Assignments *w) {
  Spillover job = {.w = w, .variables = read_variables(host, args, w)};
  const size_t n_sites = job.variables.n_sites, n_pairs = length_of(args, "level");
  if (!job.variables.exposure) {
    host_fail("corrupt", "exposure");
  }
  job.terms = read_terms(args, job.variables.n_held);
  job.cluster = read_integers(args, "cluster", n_sites, 1, n_sites);
  job.mass = read_finite(args, "mass", n_sites);
  job.n_loadings = columns_of(args, "loadings", n_sites * job.variables.exposure->n_columns);
  job.loadings = read_doubles(args, "loadings", ANY_LENGTH);
  job.n_outcomes = read_count(args, "n_outcomes");
  require(job.n_outcomes <= job.n_loadings, "n_outcomes");
  job.n_levels = read_count(args, "n_levels");
  job.level = read_indices(host, args, "level", n_pairs, 1, job.n_levels);
  job.level_mass = read_finite(args, "level_mass", n_pairs);
  job.level_start = read_starts(args, "level_start", n_pairs);
  require(length_of(args, "level_start") == n_sites + 1, "level_start");
  return job;
}

SEXP ffi_spillover_sums(SEXP args) {
  Host host = read_host(args);
  const Assignments w = read_assignments(&host, read_list(args, "assignments"));
  const Spillover job = read_spillover(&host, args, &w);
  const size_t n_points = job.variables.exposure->n_columns;
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, (const char *[]){"sums", "squares", "norms", "raw", ""}));
  SpilloverSums sums;
  sums.sums = new_doubles(&host, out, "sums", w.padded, (job.n_loadings + job.n_levels) * n_points);
  sums.squares = new_doubles(&host, out, "squares", w.padded, job.n_outcomes * n_points);
  sums.norms = new_doubles(&host, out, "norms", w.padded, n_points);
  sums.raw = new_doubles(&host, out, "raw", job.n_outcomes, n_points);
  spillover_sums(&host, &job, sums);
  UNPROTECT(1);
  return out;
}

SEXP ffi_lots_mutual(SEXP args) {
  Host host = read_host(args);
  const Assignments w = read_assignments(&host, read_list(args, "assignments"));
  const size_t n_sites = read_count(args, "n_sites");
  const Field exposure = read_field(&host, read_list(args, "exposure"), &w, n_sites);
  require(exposure.kind == FIELD_KERNEL && exposure.own && exposure.n_columns == 1, "exposure");
  Lots lots = {.w = &w, .exposure = &exposure};
  lots.source_cluster = read_integers(args, "source_cluster", w.n_sources, 1, INT_MAX);
  lots.site_start = read_starts(args, "site_start", n_sites);
  require(length_of(args, "site_start") == w.n_rows + 1, "site_start");
  lots.sites = read_indices(&host, args, "sites", n_sites, 1, n_sites);
  lots.weights = read_finite(args, "weights", n_sites);
  lots.mean = read_finite(args, "mean", w.n_rows);
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, (const char *[]){"sums", ""}));
  lots_mutual(&host, &lots, new_doubles(&host, out, "sums", w.count, 1));
  UNPROTECT(1);
  return out;
}

SEXP ffi_lots_weights(SEXP args) {
  Host host = read_host(args);
  const Assignments w = read_assignments(&host, read_list(args, "assignments"));
  const size_t n_sites = read_count(args, "n_sites");
  const Field exposure = read_field(&host, read_list(args, "exposure"), &w, n_sites);
  require(exposure.kind == FIELD_KERNEL, "exposure");
  const size_t n_loadings = columns_of(args, "loadings", n_sites * exposure.n_columns);
  const double *loadings = read_doubles(args, "loadings", ANY_LENGTH);
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, (const char *[]){"sums", ""}));
  lots_weights(&host, &w, &exposure, loadings, n_loadings,
               new_doubles(&host, out, "sums", w.n_rows, n_loadings * exposure.n_columns));
  UNPROTECT(1);
  return out;
}
