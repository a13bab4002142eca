#include "ffi.h"

#include "mixture.h"
#include "nonnegative.h"
#include <limits.h>

/* Each place has up to twice `most` links, which are counted in an int. */
static size_t read_most(SEXP args, size_t n_places) {
  const size_t most = read_count(args, "most");
  require(n_places <= MOST_PLACES && n_places * most <= INT_MAX / 2, "most");
  return most;
}

static Nearest read_nearest(Host *host, SEXP args, const Space *space) {
  return (Nearest){.most = read_most(args, space->n_sites),
                   .label = has(args, "label") ? read_indices(host, args, "label", space->n_sources,
                                                              0, space->n_sites)
                                               : NULL,
                   .skips_own = read_flag(args, "skips_own")};
}

/* The `nearest` sources of each site, counted from 0, and their `distance` if it is asked for. */
SEXP ffi_nearest(SEXP args) {
  Host host = read_host(args);
  const Space space = read_sized_space(&host, args);
  Nearest job = read_nearest(&host, args, &space);
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, (const char *[]){"nearest", "distance", ""}));
  job.nearest = new_integers(&host, out, "nearest", job.most * space.n_sites);
  if (read_flag(args, "distance")) {
    job.distance = new_doubles(&host, out, "distance", job.most, space.n_sites);
  }
  nearest_find(&host, &space, &job);
  UNPROTECT(1);
  return out;
}

SEXP ffi_smoother(SEXP args) {
  Host host = read_host(args);
  const Space space = read_sized_space(&host, args);
  const size_t n = space.n_sites;
  Nearest job = read_nearest(&host, args, &space);
  require(job.label || space.n_sources == n, "label");
  job.levels = read_integers(args, "levels", N_LEVELS, 1, job.most);
  job.nearest = HOST_ARRAY(&host, job.most * n, int);
  job.counts = HOST_ARRAY(&host, N_LEVELS * n, int);
  require((size_t)job.levels[N_LEVELS - 1] == job.most, "levels");
  nearest_find(&host, &space, &job);
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, (const char *[]){"start", "links", "scale", ""}));
  int *start = new_integers(&host, out, "start", n + 1);
  const Joining *joining = smoother_count(&host, n, &job, start);
  int *links = new_integers(&host, out, "links", (size_t)start[n]);
  smoother_link(&host, joining, links, new_doubles(&host, out, "scale", N_LEVELS, n));
  UNPROTECT(1);
  return out;
}

static const Smoother *read_smoother(Host *host, SEXP args) {
  SEXP list = read_list(args, "smoother");
  Smoother *smoother = HOST_ARRAY(host, 1, Smoother);
  const size_t n = smoother->n_places = columns_of(list, "scale", N_LEVELS);
  require(n > 0 && n <= MOST_PLACES && length_of(list, "start") == n + 1, "start");
  smoother->scale = read_doubles(list, "scale", ANY_LENGTH);
  smoother->links = read_integers(list, "links", ANY_LENGTH, 0, (n << LINK_BITS) - 1);
  smoother->start = read_starts(list, "start", length_of(list, "links"));
  smoother_weigh(smoother, read_finite(args, "rho", N_LEVELS));
  return smoother;
}

SEXP ffi_smooth(SEXP args) {
  Host host = read_host(args);
  const Smoother *smoother = read_smoother(&host, args);
  const size_t count = columns_of(args, "x", smoother->n_places);
  const size_t n_columns = read_count(args, "n_columns");
  require(count % n_columns == 0, "n_columns");
  const double *x = read_doubles(args, "x", ANY_LENGTH);
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, (const char *[]){"values", ""}));
  smoother_apply(
      &host, smoother, x, count,
      new_doubles(&host, out, "values", smoother->n_places * (count / n_columns), n_columns));
  UNPROTECT(1);
  return out;
}

static Pairs read_pairs(Host *host, SEXP args) {
  Assignments *w = HOST_ARRAY(host, 1, Assignments);
  Field *field = HOST_ARRAY(host, 1, Field);
  *w = read_assignments(host, read_list(args, "assignments"));
  *field = read_exposure_kernel(host, args, w);
  require(field->members != NULL, "members");
  return (Pairs){w, field};
}

static Targets read_targets(Host *host, SEXP args, Pairs pairs) {
  const size_t count = read_count(args, "n_targets");
  return (Targets){read_indices(host, args, "target", pairs.w->n_sources, 0, count), count};
}

SEXP ffi_mixture_expose(SEXP args) {
  static const char *names[] = {"observed", "expected", "totals", "weights", "distances", ""};
  Host host = read_host(args);
  const Pairs pairs = read_pairs(&host, args);
  const Members *members = pairs.field->members;
  const size_t n_sites = pairs.field->space.n_sites, n_sources = pairs.w->n_sources;
  Exposing job = {.treatments = read_finite(args, "treatments", ANY_LENGTH),
                  .n_treatments = columns_of(args, "treatments", n_sources),
                  .dose = read_finite(args, "dose", n_sources),
                  .mass = read_finite(args, "mass", n_sites)};
  require(job.n_treatments <= MOST_TREATMENTS, "treatments");
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
  for (size_t t = 0; t < least(job.n_treatments, MOST_TREATMENTS); t++) {
    job.exposures[t] = new_doubles(&host, out, names[t], n_sites, members->count);
  }
  job.totals = new_doubles(&host, out, "totals", members->count, members->n_bands);
  if (read_flag(args, "binned")) {
    job.weights = new_doubles(&host, out, "weights", BAND_BINS, members->n_bands);
    job.distances = new_doubles(&host, out, "distances", BAND_BINS, members->n_bands);
  }
  mixture_expose(&host, pairs, &job);
  UNPROTECT(1);
  return out;
}

SEXP ffi_mixture_score(SEXP args) {
  Host host = read_host(args);
  const Pairs pairs = read_pairs(&host, args);
  const Targets targets = read_targets(&host, args, pairs);
  const size_t count = columns_of(args, "residuals", pairs.field->space.n_sites);
  const size_t n_members = pairs.field->members->count;
  const double *residuals = read_doubles(args, "residuals", ANY_LENGTH);
  reserve(&host, (double)count * (double)targets.count * (double)n_members * sizeof(double));
  double **scores = HOST_ARRAY(&host, count, double *);
  SEXP out = PROTECT(Rf_allocVector(VECSXP, (R_xlen_t)count));
  for (size_t r = 0; r < count; r++) {
    scores[r] = REAL(SET_VECTOR_ELT(out, (R_xlen_t)r,
                                    Rf_allocMatrix(REALSXP, (int)targets.count, (int)n_members)));
  }
  mixture_score(&host, pairs, targets, residuals, count, scores);
  UNPROTECT(1);
  return out;
}

SEXP ffi_mixture_load(SEXP args) {
  Host host = read_host(args);
  const Pairs pairs = read_pairs(&host, args);
  const Targets targets = read_targets(&host, args, pairs);
  const size_t n_sites = pairs.field->space.n_sites;
  const int *place_start = read_starts(args, "place_start", n_sites);
  const size_t n_places = length_of(args, "place_start") - 1;
  const Loading job = {has(args, "smoother") ? read_smoother(&host, args) : NULL,
                       read_indices(&host, args, "place", n_sites, 1, n_places),
                       place_start,
                       read_finite(args, "mass", n_sites),
                       read_finite(args, "lead", n_sites),
                       read_indices(&host, args, "own", n_sites, 0, targets.count),
                       read_finite(args, "amount", n_sites),
                       read_indices(&host, args, "group", targets.count, 0, targets.count),
                       read_finite(args, "correlation", targets.count)};
  require(!job.smoother || n_places % job.smoother->n_places == 0, "place_start");
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, (const char *[]){"loadings", "own_weight", ""}));
  double *loadings =
      new_doubles(&host, out, "loadings", targets.count, pairs.field->members->count);
  mixture_load(&host, pairs, targets, &job, loadings,
               new_doubles(&host, out, "own_weight", targets.count, 1));
  UNPROTECT(1);
  return out;
}

/* The `slopes` that fit `m` or, given a `centre`, those of nonnegative_push() and its `step`. */
SEXP ffi_nonnegative(SEXP args) {
  Host host = read_host(args);
  const size_t n = length_of(args, "m");
  require(n > 0, "m");
  const double *m = read_finite(args, "m", n), *h = read_finite(args, "h", n * n);
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, (const char *[]){"slopes", "step", ""}));
  double *slopes = new_doubles(&host, out, "slopes", n, 1);
  if (has(args, "centre")) {
    const double step =
        nonnegative_push(&host, n, h, read_finite(args, "centre", n), m, read_number(args, "extra"),
                         read_number(args, "radius"), slopes);
    *new_doubles(&host, out, "step", 1, 1) = step;
  } else {
    nonnegative_solve(&host, n, h, m, slopes);
  }
  UNPROTECT(1);
  return out;
}
