#include "ffi.h"

#include "layer.h"

#include <limits.h>

#define MOST_POWER 20

static const Members *read_members(Host *host, SEXP list) {
  const size_t count = length_of(list, "share"), n_bands = length_of(list, "edges");
  require(count > 0 && count <= MOST_MEMBERS && n_bands > 0 && n_bands <= MOST_BANDS, "members");
  const double *edges = read_finite(list, "edges", n_bands);
  for (size_t band = 0; band < n_bands; band++) {
    require(edges[band] > (band > 0 ? edges[band - 1] : 0), "edges");
  }
  return members_new(host, count, n_bands, edges, read_finite(list, "ends", 2 * n_bands * count),
                     read_integers(list, "share", count, 0, 1));
}

static void read_decays(Host *host, SEXP list, Field *field) {
  const size_t n = field->n_columns;
  const int *shape = read_indices(host, list, "shape", n, 1, (size_t)SHAPE_MIXTURE + 1);
  const int *share = read_integers(list, "share", n, 0, 1);
  const double *rate = read_finite(list, "rate", n), *alpha = read_finite(list, "alpha", n);
  const double *scale = read_finite(list, "scale", n);
  const Members *members =
      has(list, "members") ? read_members(host, read_list(list, "members")) : NULL;
  const double *mixtures = members ? read_finite(list, "mixtures", members->count * n) : NULL;
  Decay *decay = HOST_ARRAY(host, n, Decay);
  for (size_t c = 0; c < n; c++) {
    require(scale[c] != 0, "scale");
    decay[c] = (Decay){(Shape)shape[c], share[c] == 1, rate[c], alpha[c], scale[c], NULL};
    if (members && decay[c].shape == SHAPE_MIXTURE) {
      decay[c].mixture = mixtures + members->count * c;
    }
    field->has_shares |= decay[c].share;
  }
  field->decay = decay;
  field->members = members;
}

static void read_kernel(Host *host, SEXP list, const Assignments *w, size_t n_sites, Field *field) {
  const size_t n_places = has(list, "slice") ? read_count(list, "n_places") : w->n_sources;
  require(n_places <= w->n_sources, "n_places");
  if (has(list, "slice")) {
    const size_t n_slices = columns_of(list, "source_at", n_places);
    field->source_at = read_indices(host, list, "source_at", ANY_LENGTH, 1, w->n_sources);
    field->slice = read_indices(host, list, "slice", n_sites, 0, n_slices);
  }
  field->space = read_space(host, read_list(list, "space"), n_places, n_sites);
  field->n_columns = length_of(list, "upper");
  field->lower = read_doubles(list, "lower", field->n_columns);
  field->upper = read_doubles(list, "upper", field->n_columns);
  read_decays(host, list, field);
  field->size = has(list, "size") ? read_finite(list, "size", w->n_sources) : NULL;
  if (has(list, "outside")) {
    field->n_hops = columns_of(list, "outside", n_sites);
    field->outside = read_finite(list, "outside", field->n_hops * n_sites);
  }
  if (has(list, "site_group")) {
    field->site_group = read_integers(list, "site_group", n_sites, 0, INT_MAX);
    field->source_group = read_integers(list, "source_group", w->n_sources, 0, INT_MAX);
  }
}

static void read_dense(Host *host, SEXP list, size_t count, size_t n_sites, Field *field) {
  SEXP matrices = read_list(list, "layers");
  field->n_columns = field->n_layers = length_of(list, "layers");
  const double **layers = HOST_ARRAY(host, field->n_layers, const double *);
  for (size_t k = 0; k < field->n_layers; k++) {
    SEXP layer = VECTOR_ELT(matrices, (R_xlen_t)k);
    require(TYPEOF(layer) == REALSXP && (size_t)XLENGTH(layer) == count * n_sites, "layers");
    layers[k] = REAL(layer);
  }
  field->layers = layers;
  if (has(list, "mixing")) {
    require(field->n_layers <= MAX_LAYERS, "layers");
    field->n_columns = columns_of(list, "mixing", field->n_layers);
    field->mixing = read_finite(list, "mixing", ANY_LENGTH);
  } else if (has(list, "shift")) {
    field->shift = read_finite(list, "shift", field->n_layers * n_sites);
  }
}

Field read_field(Host *host, SEXP list, const Assignments *w, size_t n_sites) {
  static const char *const kinds[] = {"own", "kernel", "dense", NULL};
  Field field = {.kind = (FieldKind)read_choice(list, "kind", kinds), .n_columns = 1};
  if (field.kind == FIELD_OWN || has(list, "own")) {
    field.own = read_indices(host, list, "own", n_sites, 0, w->n_sources);
  }
  if (field.kind == FIELD_KERNEL) {
    read_kernel(host, list, w, n_sites, &field);
  } else if (field.kind == FIELD_DENSE) {
    read_dense(host, list, w->count, n_sites, &field);
  }
  require(field.n_columns > 0, "field");
  return field;
}

Field read_exposure_kernel(Host *host, SEXP args, const Assignments *w) {
  const Field field = read_field(host, read_list(args, "exposure"), w, read_count(args, "n_sites"));
  require(field.kind == FIELD_KERNEL, "exposure");
  return field;
}

Variables read_variables(Host *host, SEXP args, const Assignments *w) {
  SEXP held = read_list(args, "held");
  const size_t n_sites = read_count(args, "n_sites"), n_held = length_of(args, "held");
  Field *fields = HOST_ARRAY(host, n_held + 1, Field);
  for (size_t v = 0; v < n_held; v++) {
    fields[v] = read_field(host, VECTOR_ELT(held, (R_xlen_t)v), w, n_sites);
  }
  if (!has(args, "exposure")) {
    return (Variables){n_sites, n_held, fields, NULL};
  }
  fields[n_held] = read_field(host, read_list(args, "exposure"), w, n_sites);
  return (Variables){n_sites, n_held, fields, fields + n_held};
}

Terms read_terms(SEXP list, size_t n_variables) {
  SEXP powers = element(list, "powers");
  require(Rf_isMatrix(powers) && (size_t)Rf_nrows(powers) == n_variables, "powers");
  const size_t count = (size_t)Rf_ncols(powers);
  return (Terms){count, n_variables,
                 read_integers(list, "powers", count * n_variables, NONZERO, MOST_POWER)};
}

SEXP ffi_field_values(SEXP args) {
  Host host = read_host(args);
  const Assignments w = read_assignments(&host, read_list(args, "assignments"));
  const size_t n_sites = read_count(args, "n_sites");
  const Field field = read_field(&host, read_list(args, "field"), &w, n_sites);
  const bool as_range = read_flag(args, "as_range");
  const size_t n_rows = as_range ? 2 : w.count;
  reserve(&host, (double)field.n_columns * (double)n_rows * (double)n_sites * sizeof(double));
  double **columns = HOST_ARRAY(&host, field.n_columns, double *);
  SEXP out = PROTECT(Rf_allocVector(VECSXP, (R_xlen_t)field.n_columns));
  for (size_t c = 0; c < field.n_columns; c++) {
    columns[c] =
        REAL(SET_VECTOR_ELT(out, (R_xlen_t)c, Rf_allocMatrix(REALSXP, (int)n_rows, (int)n_sites)));
  }
  field_values(&host, &w, &field, n_sites, as_range, columns);
  UNPROTECT(1);
  return out;
}

SEXP ffi_layer(SEXP args) {
  Host host = read_host(args);
  Layer layer = {.count = read_count(args, "count"), .n_sites = length_of(args, "rows")};
  layer.n_rows = columns_of(args, "values", layer.count);
  layer.values = read_doubles(args, "values", ANY_LENGTH);
  layer.rows = read_indices(&host, args, "rows", layer.n_sites, 1, layer.n_rows);
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, (const char *[]){"layer", "bad", ""}));
  reserve(&host, (double)layer.count * (double)layer.n_sites * sizeof(double));
  /* Not zeroed here, so that the page faults fall on all the threads that fill it. */
  layer.out =
      REAL(SET_VECTOR_ELT(out, 0, Rf_allocMatrix(REALSXP, (int)layer.count, (int)layer.n_sites)));
  prefer_large_pages(layer.out, layer.count * layer.n_sites * sizeof(double));
  layer.bad = new_integers(&host, out, "bad", layer.n_sites);
  SEXP range = PROTECT(Rf_allocMatrix(REALSXP, 2, (int)layer.n_sites));
  Rf_setAttrib(VECTOR_ELT(out, 0), Rf_install("range"), range);
  layer.range = REAL(range);
  layer_fill(&host, &layer);
  UNPROTECT(2);
  return out;
}

SEXP ffi_summarize_terms(SEXP args) {
  Host host = read_host(args);
  const Assignments w = read_assignments(&host, read_list(args, "assignments"));
  const Variables variables = read_variables(&host, args, &w);
  const Terms terms = read_terms(args, variables_count(&variables));
  const size_t n_columns = terms.count * (variables.exposure ? variables.exposure->n_columns : 1);
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, (const char *[]){"observed", "expected", ""}));
  double *first = new_doubles(&host, out, "observed", variables.n_sites, n_columns);
  double *mean = new_doubles(&host, out, "expected", variables.n_sites, n_columns);
  terms_summarize(&host, &w, &variables, &terms, (TermSummary){first, mean});
  UNPROTECT(1);
  return out;
}
