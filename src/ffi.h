/* The boundary with R. Every entry point takes one named list and checks the type, length and
 * range of all that it reads, so that a study edited by hand gives an error and not a crash. */
#ifndef SPILLGMM_FFI_H
#define SPILLGMM_FFI_H

#define R_NO_REMAP
#include <Rinternals.h>

#include "terms.h"

/* ffi_host.c */
/* Unless `holds`, fails and blames the element `name`. */
void require(bool holds, const char *name);
/* Counts `bytes` against the memory limit, and fails past it. */
void reserve(Host *host, double bytes);
/* Returns `memory`, having asked the system to back it with large pages if it can. */
void *prefer_large_pages(void *memory, size_t bytes);

/* ffi_read.c. Each reads the element `name` of a list. */
#define ANY_LENGTH ((size_t)-1)
SEXP element(SEXP list, const char *name);
bool has(SEXP list, const char *name);
size_t length_of(SEXP list, const char *name);
size_t columns_of(SEXP list, const char *name, size_t rows);
SEXP read_list(SEXP list, const char *name);
const double *read_doubles(SEXP list, const char *name, size_t length);
const double *read_finite(SEXP list, const char *name, size_t length);
double read_number(SEXP list, const char *name);
size_t read_count(SEXP list, const char *name);
bool read_flag(SEXP list, const char *name);
const int *read_integers(SEXP list, const char *name, size_t length, int low, size_t high);
/* R's indices, from `low` (1, or 0 where none is allowed) to `high`, as a copy counted from 0. */
const int *read_indices(Host *host, SEXP list, const char *name, size_t length, int low,
                        size_t high);
/* Offsets of consecutive runs: they start at 0, never fall, and end at `total`. */
const int *read_starts(SEXP list, const char *name, size_t total);
/* The position of a string among `choices`, which end with NULL. */
int read_choice(SEXP list, const char *name, const char *const *choices);
/* The threads, kernels and memory limit that core_args() adds to every list. */
Host read_host(SEXP args);

/* Add a zeroed array to `out`, a list with those names. */
double *new_doubles(Host *host, SEXP out, const char *name, size_t rows, size_t columns);
int *new_integers(Host *host, SEXP out, const char *name, size_t length);

/* ffi_assignment.c, ffi_neighbours.c and ffi_exposure.c */
Assignments read_assignments(Host *host, SEXP list);
Space read_space(Host *host, SEXP list, size_t n_sources, size_t n_sites);
/* The `space` among some arguments, with their `n_sources` and `n_sites`. */
Space read_sized_space(Host *host, SEXP args);
Field read_field(Host *host, SEXP list, const Assignments *w, size_t n_sites);
Field read_exposure_kernel(Host *host, SEXP args, const Assignments *w);
Variables read_variables(Host *host, SEXP args, const Assignments *w);
Terms read_terms(SEXP list, size_t n_variables);

SEXP ffi_copy(SEXP args);
SEXP ffi_sample_shares(SEXP args);
SEXP ffi_sample_permutations(SEXP args);
SEXP ffi_pack(SEXP args);
SEXP ffi_unpack(SEXP args);
SEXP ffi_assignment_means(SEXP args);
SEXP ffi_neighbours(SEXP args);
SEXP ffi_hac(SEXP args);
SEXP ffi_field_values(SEXP args);
SEXP ffi_layer(SEXP args);
SEXP ffi_summarize_terms(SEXP args);
SEXP ffi_remove_controls(SEXP args);
SEXP ffi_sum_by(SEXP args);
SEXP ffi_adjust(SEXP args);
SEXP ffi_criterion(SEXP args);
SEXP ffi_ratio(SEXP args);
SEXP ffi_whiten(SEXP args);
SEXP ffi_spillover_sums(SEXP args);
SEXP ffi_lots_mutual(SEXP args);
SEXP ffi_lots_weights(SEXP args);
SEXP ffi_cell_probabilities(SEXP args);
SEXP ffi_cell_sums(SEXP args);
SEXP ffi_assignment_sums(SEXP args);
SEXP ffi_nearest(SEXP args);
SEXP ffi_smoother(SEXP args);
SEXP ffi_smooth(SEXP args);
SEXP ffi_mixture_expose(SEXP args);
SEXP ffi_mixture_score(SEXP args);
SEXP ffi_mixture_load(SEXP args);
SEXP ffi_nonnegative(SEXP args);

#endif
