#include "ffi.h"

#include <R_ext/Random.h>
#include <math.h>
#include <string.h>

static void read_weights(Host *host, SEXP list, Assignments *w) {
  w->weighted = has(list, "weight");
  const double *weight = w->weighted ? read_finite(list, "weight", w->count) : NULL;
  double *root = HOST_ARRAY(host, w->padded, double);
  for (size_t b = 0; b < w->padded; b++) {
    const double value = b >= w->count ? 0 : (weight ? weight[b] : 1);
    require(value >= 0, "weight");
    root[b] = sqrt(value);
    w->mass += value;
  }
  require(w->mass > 0, "weight");
  w->root = root;
}

Assignments read_assignments(Host *host, SEXP list) {
  Assignments w = {.count = read_count(list, "count"), .n_sources = length_of(list, "row")};
  w.padded = padded_length(w.count);
  SEXP values = element(list, "values");
  if (TYPEOF(values) == RAWSXP) {
    w.n_rows = columns_of(list, "values", w.padded / 8);
    w.bits = RAW(values);
  } else {
    w.n_rows = columns_of(list, "values", w.count);
    w.doses = read_doubles(list, "values", ANY_LENGTH);
  }
  require(w.n_sources > 0, "row");
  w.row = read_indices(host, list, "row", w.n_sources, 1, w.n_rows);
  w.amount = has(list, "amount") ? read_finite(list, "amount", w.n_sources) : NULL;
  read_weights(host, list, &w);
  return w;
}

static SEXP new_bits(Host *host, size_t count, size_t n_rows) {
  const size_t row_bytes = padded_length(count) / 8;
  reserve(host, (double)row_bytes * (double)n_rows);
  require(n_rows > 0, "values");
  SEXP bits = Rf_allocMatrix(RAWSXP, (int)row_bytes, (int)n_rows);
  memset(RAW(bits), 0, row_bytes * n_rows);
  return bits;
}

SEXP ffi_sample_shares(SEXP args) {
  Host host = read_host(args);
  const size_t count = read_count(args, "count"), n_rows = read_count(args, "n_rows");
  const size_t n_groups = length_of(args, "share");
  const Lottery lottery = {
      length_of(args, "block_start") - 1, read_starts(args, "block_start", n_groups),
      read_starts(args, "group_start", n_rows), read_finite(args, "share", n_groups)};
  require(length_of(args, "group_start") == n_groups + 1, "group_start");
  for (size_t g = 0; g < n_groups; g++) {
    require(lottery.share[g] >= 0 && lottery.share[g] <= 1, "share");
  }
  SEXP bits = PROTECT(new_bits(&host, count, n_rows));
  GetRNGstate();
  sample_shares(&host, &lottery, count, RAW(bits));
  PutRNGstate();
  UNPROTECT(1);
  return bits;
}

SEXP ffi_sample_permutations(SEXP args) {
  Host host = read_host(args);
  const size_t count = read_count(args, "count"), n_rows = length_of(args, "values");
  const double *values = read_finite(args, "values", n_rows);
  const int *block_start = read_starts(args, "block_start", n_rows);
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, (const char *[]){"values", ""}));
  double *doses = new_doubles(&host, out, "values", count, n_rows);
  GetRNGstate();
  sample_permutations(&host, block_start, length_of(args, "block_start") - 1, values, count, doses);
  PutRNGstate();
  UNPROTECT(1);
  return out;
}

/* From a rows x assignments matrix of 0 and 1 to bits. */
SEXP ffi_pack(SEXP args) {
  Host host = read_host(args);
  const size_t count = read_count(args, "count"), n_rows = columns_of(args, "values", count);
  const double *values = read_doubles(args, "values", ANY_LENGTH);
  SEXP bits = new_bits(&host, count, n_rows);
  unsigned char *rows = RAW(bits);
  for (size_t b = 0; b < count; b++) {
    for (size_t row = 0; row < n_rows; row++) {
      if (values[row + n_rows * b] != 0) {
        set_bit(rows + row * (padded_length(count) / 8), b);
      }
    }
  }
  return bits;
}

/* The chosen assignments as a sources x assignments matrix, before `amount` multiplies them. */
SEXP ffi_unpack(SEXP args) {
  Host host = read_host(args);
  const Assignments w = read_assignments(&host, read_list(args, "assignments"));
  const size_t n_chosen = length_of(args, "chosen");
  const int *chosen = read_indices(&host, args, "chosen", n_chosen, 1, w.count);
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, (const char *[]){"values", ""}));
  double *values = new_doubles(&host, out, "values", w.n_sources, n_chosen);
  double *by_row = HOST_ARRAY(&host, w.n_rows, double);
  for (size_t k = 0; k < n_chosen; k++) {
    for (size_t row = 0; row < w.n_rows; row++) {
      by_row[row] = assignment_at(&w, row, (size_t)chosen[k]);
    }
    for (size_t source = 0; source < w.n_sources; source++) {
      values[source + w.n_sources * k] = by_row[w.row[source]];
    }
    host_pause(&host, 0);
  }
  UNPROTECT(1);
  return out;
}

/* Each row's mean over assignments, and each assignment's mean over sources. */
SEXP ffi_assignment_means(SEXP args) {
  Host host = read_host(args);
  const Assignments w = read_assignments(&host, read_list(args, "assignments"));
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, (const char *[]){"by_row", "by_assignment", ""}));
  double *by_row = new_doubles(&host, out, "by_row", w.n_rows, 1);
  double *by_assignment = new_doubles(&host, out, "by_assignment", w.count, 1);
  double *values = HOST_ARRAY(&host, w.padded, double),
         *totals = HOST_ARRAY(&host, w.padded, double);
  double *weight = HOST_ARRAY(&host, w.padded, double),
         *members = HOST_ARRAY(&host, w.n_rows, double);
  const double one = 1, *row_values = values, *weights = weight;
  host.kernels->multiply(w.padded, w.root, w.root, weight);
  memset(totals, 0, w.padded * sizeof(double));
  memset(members, 0, w.n_rows * sizeof(double));
  for (size_t source = 0; source < w.n_sources; source++) {
    members[w.row[source]]++;
  }
  for (int row = 0; (size_t)row < w.n_rows; row++) {
    memset(values, 0, w.padded * sizeof(double));
    assignments_add(&w, host.kernels, &row, &one, 1, values);
    assignments_add(&w, host.kernels, &row, members + row, 1, totals);
    host.kernels->cross(w.padded, &row_values, 1, &weights, 1, by_row + row);
    by_row[row] /= w.mass;
    if (row % 4096 == 0) {
      host_pause(&host, 0);
    }
  }
  for (size_t b = 0; b < w.count; b++) {
    by_assignment[b] = totals[b] / (double)w.n_sources;
  }
  UNPROTECT(1);
  return out;
}

SEXP ffi_assignment_sums(SEXP args) {
  Host host = read_host(args);
  const Assignments w = read_assignments(&host, read_list(args, "assignments"));
  const size_t n_columns = columns_of(args, "coef", w.n_rows);
  const double *coef = read_doubles(args, "coef", ANY_LENGTH);
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, (const char *[]){"sums", ""}));
  assignments_sum(&host, &w, coef, n_columns, new_doubles(&host, out, "sums", w.count, n_columns));
  UNPROTECT(1);
  return out;
}
