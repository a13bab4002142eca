#include "ffi.h"

#include "cells.h"

#define MOST_BREAKS ((size_t)1000)

static Cells read_cells(Host *host, SEXP args, const Assignments *w, Field *exposure) {
  Cells cells = {.w = w, .exposure = exposure, .n_sites = read_count(args, "n_sites")};
  *exposure = read_field(host, read_list(args, "exposure"), w, cells.n_sites);
  require(exposure->n_columns == 1, "exposure");
  cells.n_own = columns_of(args, "own", cells.n_sites);
  cells.own = read_indices(host, args, "own", ANY_LENGTH, 0, w->n_sources);
  cells.n_own_breaks = length_of(args, "own_breaks");
  cells.n_breaks = length_of(args, "breaks");
  require(cells.n_own_breaks <= MOST_BREAKS && cells.n_breaks <= MOST_BREAKS, "breaks");
  cells.own_breaks = read_finite(args, "own_breaks", ANY_LENGTH);
  cells.breaks = read_finite(args, "breaks", ANY_LENGTH);
  return cells;
}

SEXP ffi_cell_probabilities(SEXP args) {
  Host host = read_host(args);
  const Assignments w = read_assignments(&host, read_list(args, "assignments"));
  Field exposure;
  const Cells cells = read_cells(&host, args, &w, &exposure);
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, (const char *[]){"probability", "cell", ""}));
  double *probability = new_doubles(&host, out, "probability", cells.n_sites, cells_count(&cells));
  cells_probabilities(&host, &cells, probability, new_integers(&host, out, "cell", cells.n_sites));
  UNPROTECT(1);
  return out;
}

SEXP ffi_cell_sums(SEXP args) {
  Host host = read_host(args);
  const Assignments w = read_assignments(&host, read_list(args, "assignments"));
  Field exposure;
  const Cells cells = read_cells(&host, args, &w, &exposure);
  const size_t n_cells = cells_count(&cells);
  const Weighting weighting = {read_finite(args, "probability", cells.n_sites * n_cells),
                               read_finite(args, "score", cells.n_sites),
                               read_finite(args, "mass", cells.n_sites),
                               (size_t)read_indices(&host, args, "reference", 1, 1, n_cells)[0]};
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, (const char *[]){"sums", ""}));
  cells_sums(&host, &cells, &weighting,
             new_doubles(&host, out, "sums", CELL_SUMS * n_cells, w.count));
  UNPROTECT(1);
  return out;
}
