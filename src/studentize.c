#include "studentize.h"

#include "eigen.h"
#include "linalg.h"
#include <math.h>
#include <string.h>

#define SMALL_EIGENVALUE 1e-9

size_t whitening_work_length(size_t n) { return 5 * n * n + 4 * n; }

static bool varies(const Spread *spread, size_t j) {
  return is_live(spread->sigma[j + spread->n * j], spread->raw[j]);
}

/* out = outer' middle outer, where outer is n x columns. */
static void congruence(size_t n, size_t columns, const double *outer, const double *middle,
                       double *half, double *out) {
  matrix_product("NN", n, n, columns, middle, outer, half);
  matrix_product("TN", columns, n, columns, outer, half, out);
}

/* The directions to start from, scaled so that sigma becomes a correlation matrix. */
static size_t starting_directions(const Spread *spread, double *start) {
  const size_t n = spread->n;
  if (spread->span) {
    memcpy(start, spread->span, n * spread->span_df * sizeof(double));
    return spread->span_df;
  }
  size_t count = 0;
  memset(start, 0, n * n * sizeof(double));
  for (size_t j = 0; j < n; j++) {
    if (varies(spread, j)) {
      start[j + n * count++] = 1 / sqrt(spread->sigma[j + n * j]);
    }
  }
  return count;
}

static void decompose(size_t n, double *matrix, double *values, double *work) {
  if (!symmetric_eigen(n, matrix, values, work)) {
    host_fail("numbers", "the covariance of the moments");
  }
}

size_t whiten(const Spread *spread, double *directions, double *between, double *work) {
  const size_t n = spread->n;
  double *start = work, *half = start + n * n, *vectors = half + n * n, *kept = vectors + n * n;
  double *values = kept + n * n, *eigen_work = values + n;
  for (size_t i = 0; i < n * n; i++) {
    if (!isfinite(spread->sigma[i]) || !isfinite(spread->within[i])) {
      host_fail("numbers", "the covariance of the moments");
    }
  }
  const size_t count = starting_directions(spread, start);
  congruence(n, count, start, spread->sigma, half, vectors);
  decompose(count, vectors, values, eigen_work);
  size_t df = 0;
  for (size_t k = count; k-- > 0 && values[k] > SMALL_EIGENVALUE * values[count - 1]; df++) {
    for (size_t i = 0; i < count; i++) {
      kept[i + count * df] = vectors[i + count * k] / sqrt(values[k]);
    }
  }
  memset(directions, 0, n * n * sizeof(double));
  matrix_product("NN", n, count, df, start, kept, directions);

  congruence(n, df, directions, spread->within, half, vectors);
  decompose(df, vectors, values, eigen_work);
  for (size_t k = 0; k < df; k++) {
    for (size_t i = 0; i < df; i++) {
      vectors[i + df * k] *= sqrt(fmax(1 - values[k], 0));
    }
  }
  matrix_product("NT", df, df, df, vectors, vectors, between);
  return df;
}

/* One number for each assignment of a block. Loops over it compile to vector instructions. */
typedef struct {
  double of[BLOCK];
} Lanes;

static inline void add_multiple(Lanes *restrict to, double by, const Lanes *restrict x) {
  for (size_t b = 0; b < BLOCK; b++) {
    to->of[b] += by * x->of[b];
  }
}

static inline void subtract_product(Lanes *restrict from, const Lanes *x, const Lanes *y) {
  for (size_t b = 0; b < BLOCK; b++) {
    from->of[b] -= x->of[b] * y->of[b];
  }
}

static size_t lower(size_t i, size_t j) {
  return i >= j ? i * (i + 1) / 2 + j : j * (j + 1) / 2 + i;
}

size_t ranking_work_length(size_t n) { return (lower(n + 1, 0) + lower(n, 0) + n) * BLOCK; }

typedef struct {
  size_t n, df;
  const double *directions, *between;
  Lanes *system; /* K + V as a lower triangle by rows, with the moments as one more row */
  Lanes *row;
} Form;

static void build_system(const Form *form, const Lanes *sums, const Lanes *products,
                         const double *root) {
  const size_t n = form->n, df = form->df;
  Lanes weight;
  for (size_t b = 0; b < BLOCK; b++) {
    weight.of[b] = root[b] * root[b];
  }
  memset(form->system, 0, lower(df + 1, 0) * sizeof(Lanes));
  for (size_t i = 0; i < df; i++) {
    const double *direction = form->directions + n * i;
    memset(form->row, 0, n * sizeof(Lanes));
    for (size_t k = 0; k < n; k++) {
      add_multiple(form->system + lower(df, i), direction[k], sums + k);
      for (size_t l = 0; l < n; l++) {
        add_multiple(form->row + l, direction[k], products + lower(k, l));
      }
    }
    for (size_t j = 0; j <= i; j++) {
      Lanes *entry = form->system + lower(i, j);
      add_multiple(entry, form->between[i + df * j], &weight);
      for (size_t l = 0; l < n; l++) {
        add_multiple(entry, form->directions[l + n * j], form->row + l);
      }
    }
  }
}

/* m' (K + V)^+ m by symmetric elimination. m is a sum of the scores that make V, so it lies in the
 * range of K + V, and skipping a zero pivot gives what the pseudo-inverse would. */
static Lanes solve_system(const Form *form, const double *root) {
  const size_t df = form->df;
  Lanes *system = form->system, trace = {{0}}, inverse, factor;
  for (size_t j = 0; j < df; j++) {
    add_multiple(&trace, 1, system + lower(j, j));
  }
  for (size_t j = 0; j < df; j++) {
    for (size_t b = 0; b < BLOCK; b++) {
      const double pivot = system[lower(j, j)].of[b];
      inverse.of[b] = pivot > 1e-11 * trace.of[b] + 1e-16 * root[b] * root[b] ? 1 / pivot : 0;
    }
    for (size_t i = j + 1; i <= df; i++) {
      for (size_t b = 0; b < BLOCK; b++) {
        factor.of[b] = system[lower(i, j)].of[b] * inverse.of[b];
      }
      for (size_t k = j + 1; k <= i; k++) {
        subtract_product(system + lower(i, k), &factor, system + lower(k, j));
      }
    }
  }
  Lanes statistic = {{0}};
  add_multiple(&statistic, -1, system + lower(df, df));
  return statistic;
}

Ranking quadratic_statistic(const Totals *totals, size_t n, size_t df, const double *directions,
                            const double *between, const double *observed_within, double *work) {
  const Assignments *w = totals->w;
  Lanes *lanes = (Lanes *)work, *own_products = lanes + lower(n + 1, 0) + n;
  const Form form = {n, df, directions, between, lanes, lanes + lower(n + 1, 0)};
  const Lanes *sums = (const Lanes *)totals->sums, *products = (const Lanes *)totals->products;
  const size_t count = observed_within ? 1 : w->count;
  if (observed_within) {
    for (size_t i = 0; i < n; i++) {
      for (size_t j = 0; j <= i; j++) {
        own_products[lower(i, j)] = (Lanes){{observed_within[i + n * j] * w->root[0] * w->root[0]}};
      }
    }
    products = own_products;
  }
  Ranking ranking = {0, 0, df};
  for (size_t first = 0; first < count; first += BLOCK) {
    build_system(&form, sums + first / BLOCK * n, products + first / BLOCK * lower(n, 0),
                 w->root + first);
    const Lanes statistic = solve_system(&form, w->root + first);
    for (size_t b = first; b < least(count, first + BLOCK); b++) {
      count_assignment(&ranking, w, b, statistic.of[b - first], TIE);
    }
  }
  ranking.p_value = observed_within ? NAN : ranking.p_value / w->mass;
  return ranking;
}

/* Moment j under assignment b, studentized on its own. */
static double standardized(const Totals *totals, const Spread *spread, size_t j, size_t b) {
  const size_t n = spread->n;
  const size_t at = interleaved(b, j, n);
  const Single moment = {spread->sigma[j + n * j], spread->within[j + n * j]};
  return standardize_single(moment, totals->sums[at], totals->products[at], totals->w->root[b]);
}

Ranking largest_statistic(const Totals *totals, const Spread *spread) {
  const Assignments *w = totals->w;
  Ranking ranking = {0, 0, 0};
  for (size_t b = 0; b < w->count; b++) {
    double largest = 0;
    for (size_t j = 0; j < spread->n; j++) {
      if (varies(spread, j)) {
        const double size = fabs(standardized(totals, spread, j, b));
        largest = size > largest ? size : largest;
        ranking.df += b == 0;
      }
    }
    count_assignment(&ranking, w, b, largest, TIE);
  }
  ranking.p_value /= w->mass;
  return ranking;
}
