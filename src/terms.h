/* Terms: products of powers of a site's variables (own treatment, held exposures, the exposure).
 */
#ifndef SPILLGMM_TERMS_H
#define SPILLGMM_TERMS_H

#include "exposure.h"
#include "linalg.h"

/* In place of a power: the indicator that the variable is not 0. */
#define NONZERO (-1)

typedef struct {
  size_t count, n_variables;
  const int *powers; /* n_variables x count */
} Terms;

/* The held variables have one column each. The exposure, if there is one, is the last variable. */
typedef struct {
  size_t n_sites, n_held;
  const Field *held;
  const Field *exposure;
} Variables;

static inline size_t variables_count(const Variables *variables) {
  return variables->n_held + (variables->exposure != NULL);
}

/* Fills values[0], ..., values[n_held - 1], with `storage` behind them. Thread-safe. */
void variables_fill(const Variables *variables, size_t site, FieldWork *work, double *storage,
                    const double **values);

/* out = root times term `term` of the variables' values. `root` may be NULL, for 1, if the term is
 * not the constant. Thread-safe. */
void term_fill(const Kernels *kernels, size_t n, const Terms *terms, size_t term,
               const double *const *values, const double *root, double *out);

/* Returns the same vector, in `storage` unless it is one of the inputs. Thread-safe. */
const double *term_values(const Kernels *kernels, size_t n, const Terms *terms, size_t term,
                          const double *const *values, const double *root, double *storage);

/* Adds terms first, ..., last - 1, as term_fill() makes them, to a basis. Those that it keeps lie
 * one after another in `storage`. Thread-safe. */
void basis_add_terms(Basis *basis, const Terms *terms, size_t first, size_t last,
                     const double *const *values, const double *root, double *storage);

typedef struct {
  double *first, *mean; /* sites x terms x exposure columns */
} TermSummary;

/* Each term under assignment 0, and its weighted mean over assignments. Main thread only. */
void terms_summarize(Host *host, const Assignments *w, const Variables *variables,
                     const Terms *terms, TermSummary out);

#endif
