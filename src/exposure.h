/* Fields. A field gives each site one or more columns, and each column has a value under every
 * assignment. Own treatment, an exposure along its grid, and a set of bands are all fields. */
#ifndef SPILLGMM_EXPOSURE_H
#define SPILLGMM_EXPOSURE_H

#include "assignment.h"
#include "members.h"
#include "neighbours.h"

typedef enum { FIELD_OWN, FIELD_KERNEL, FIELD_DENSE } FieldKind;
typedef enum {
  SHAPE_FLAT,
  SHAPE_EXPONENTIAL,
  SHAPE_POWER,
  SHAPE_INVERSE,
  SHAPE_GAUSSIAN,
  SHAPE_MIXTURE
} Shape;

/* How one column of a kernel weights its sources. The column is their weighted sum over `scale`
 * and, for a `share`, over their total weight. */
typedef struct {
  Shape shape;
  bool share;
  double rate, alpha, scale;
  const double *mixture; /* of SHAPE_MIXTURE: what each of the field's `members` is multiplied by */
} Decay;

typedef struct {
  FieldKind kind;
  size_t n_columns;
  /* Each site's own source, or -1; NULL if no site has one. A kernel's is an index into `space`. */
  const int *own;

  /* A kernel: column c sums over the sources with lower[c] < distance <= upper[c]. */
  Space space;
  /* With periods or arms, source p of the space stands for source_at[p + space.n_sources * k] of
   * the assignments, where k is the site's slice. A site whose slice is -1 counts no one. Or NULL.
   */
  const int *slice, *source_at;
  const double *lower, *upper;
  const Decay *decay;     /* of each column */
  const Members *members; /* or NULL */
  bool has_shares;        /* weights are then relative to that of the nearest source */
  const double *size;     /* of each source; NULL for 1 */
  const int *source_group, *site_group; /* a site's own group is left out; or NULL */
  /* n_hops x sites, or NULL: how many untreated neighbours that are not sources lie at a distance
   * of 1, 2, and so on. They add to a share's denominator. */
  const double *outside;
  size_t n_hops;

  /* Dense: matrices of assignments x sites. Column c is layer c or, with `mixing`, the sum over
   * k of mixing[k + n_layers * c] times layer k. */
  const double *const *layers;
  size_t n_layers;
  const double *mixing;
  const double *shift; /* n_layers x sites, or NULL: taken from layers that are not mixed */
} Field;

/* One thread's scratch space. */
typedef struct {
  const Assignments *w;
  const Kernels *kernels;
  Search search;
  int *slot, *rows, *place;
  double *coef, *running, *weights;
  const double **layers;
} FieldWork;

#define MAX_LAYERS ((size_t)256)

FieldWork field_work_new(Host *host, const Assignments *w);

/* Receives column k, which is `values` divided by `divisor`. `values` may be NULL if the column
 * equals the one before, whose own are then still valid. */
typedef void (*Take)(void *context, size_t k, const double *values, double divisor);

/* Hands over a site's columns in turn, chosen as in field_fill(). Thread-safe. */
void field_stream(const Field *field, size_t site, const int *columns, size_t count,
                  FieldWork *work, Take take, void *context);

/* Points out[k] at column columns[k] of a site, or at column k if `columns` is NULL, with `storage`
 * (count x w->padded) behind it. A column equal to the one before may share its pointer.
 * Thread-safe. */
void field_fill(const Field *field, size_t site, const int *columns, size_t count, FieldWork *work,
                double *storage, const double **out);

/* The sources that one column of a kernel counts for a site. The coefficient of each
 * one's assignment, `amount` included, is its entry of `values` over `divisor`. */
typedef struct {
  const Neighbour *found;
  const double *values;
  size_t count;
  double divisor;
} Weights;

typedef void (*TakeWeights)(void *context, size_t column, Weights weights);

/* Hands over those of the columns from `first` up to `last`, from one search. Thread-safe. */
void field_stream_weights(const Field *field, size_t site, size_t first, size_t last,
                          FieldWork *work, TakeWeights take, void *context);

/* Whether two columns of a kernel weight the same sources alike, as a share and its sum do. At any
 * one site they are then proportional. */
bool field_same_weights(const Field *field, size_t a, size_t b);

/* Writes column c of every site to out[c], assignments x sites; or `as_range`, just its least and
 * greatest value. Main thread only. */
void field_values(Host *host, const Assignments *w, const Field *field, size_t n_sites,
                  bool as_range, double *const *out);

#endif
