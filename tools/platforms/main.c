/* Runs the core on one simulated experiment and prints each result after its tolerance.
 * The arguments are the number of threads, and 1 for the widest kernels or 0 for the portable. */
#include "criterion.h"
#include "hac.h"
#include "ratio.h"
#include "threads.h"
#include <stdio.h>
#include <stdlib.h>

enum {
  SITES = 240,
  PER_CLUSTER = 3,
  CLUSTERS = SITES / PER_CLUSTER,
  DRAWS = 200,
  POINTS = 12,
  PSI = 8,
  WEIGHTS = 5 /* times PSI, enough moments for BLAS to take their products */
};

static void print(const char *name, double tolerance, const double *x, size_t count) {
  for (size_t k = 0; k < count; k++) {
    printf("%s %g %.17g\n", name, tolerance, x[k]);
  }
}

static double *uniform(Host *host, size_t count, double low, double high) {
  double *x = HOST_ARRAY(host, count, double);
  for (size_t k = 0; k < count; k++) {
    x[k] = low + (high - low) * host_uniform();
  }
  return x;
}

/* 0, 1, 2, ..., each repeated `each` times. */
static int *counting(Host *host, size_t count, size_t each) {
  int *x = HOST_ARRAY(host, count, int);
  for (size_t k = 0; k < count; k++) {
    x[k] = (int)(k / each);
  }
  return x;
}

static Assignments draw(Host *host) {
  const size_t padded = padded_length(DRAWS);
  unsigned char *bits = HOST_ARRAY(host, CLUSTERS * padded / 8, unsigned char);
  double *root = HOST_ARRAY(host, padded, double);
  for (size_t b = 0; b < DRAWS; b++) {
    root[b] = 1;
  }
  sample_shares(host, &(Lottery){1, (int[]){0, 1}, (int[]){0, CLUSTERS}, (double[]){0.4}}, DRAWS,
                bits);
  return (Assignments){.count = DRAWS,
                       .padded = padded,
                       .n_rows = CLUSTERS,
                       .n_sources = SITES,
                       .bits = bits,
                       .row = counting(host, SITES, PER_CLUSTER),
                       .root = root,
                       .mass = DRAWS};
}

static Field rings(Host *host, Space space) {
  double *upper = HOST_ARRAY(host, POINTS, double);
  Decay *decay = HOST_ARRAY(host, POINTS, Decay);
  for (size_t k = 0; k < POINTS; k++) {
    upper[k] = 1.5 + 0.25 * (double)k;
    decay[k] = (Decay){.shape = SHAPE_FLAT, .share = true, .scale = 1};
  }
  return (Field){.kind = FIELD_KERNEL,
                 .n_columns = POINTS,
                 .own = counting(host, SITES, 1),
                 .space = space,
                 .lower = uniform(host, POINTS, -1, -1),
                 .upper = upper,
                 .decay = decay,
                 .has_shares = true,
                 .size = uniform(host, SITES, 1, 5)};
}

/* Each point's partners are the next ones round the grid. */
static Pass plan(Host *host, const Assignments *w, const Field *own, const Field *exposure) {
  static const int powers[] = {0, 0, 1, 0, 0, 1, 1, 1, 0, 2, 0, NONZERO};
  static const int penalized[] = {0, 0, 0, 1, 1, 1};
  int *partners = HOST_ARRAY(host, PSI * POINTS, int);
  for (int k = 0; k < PSI * POINTS; k++) {
    partners[k] = (k / PSI + k % PSI + 1) % POINTS;
  }
  return (Pass){.w = w,
                .variables = {SITES, 1, own, exposure},
                .cluster = w->row,
                .observed = counting(host, 1, 1),
                .n_clusters = CLUSTERS,
                .n_points = POINTS,
                .column = counting(host, POINTS, 1),
                .psi_kind = PSI_PARTNERS,
                .partners = partners,
                .projection = {PROJECT_POLY, w, PSI, {6, 2, powers}, 2, true, penalized, 5, 0},
                .n_moments = PSI,
                .n_weights = 2,
                .n_outcomes = 1,
                .psi_of = counting(host, PSI, 1),
                .weight_of = counting(host, PSI, PSI),
                .weights = uniform(host, 2 * SITES * POINTS, -1, 1)};
}

/* Every psi against every weight. */
static Pass widen(Host *host, Pass pass) {
  int *psi_of = HOST_ARRAY(host, PSI * WEIGHTS, int);
  for (int k = 0; k < PSI * WEIGHTS; k++) {
    psi_of[k] = k % PSI;
  }
  pass.n_moments = PSI * WEIGHTS;
  pass.n_weights = WEIGHTS;
  pass.psi_of = psi_of;
  pass.weight_of = counting(host, PSI * WEIGHTS, PSI);
  pass.weights = uniform(host, WEIGHTS * SITES * POINTS, -1, 1);
  return pass;
}

static void run_criterion(Host *host, Pass pass, ProjectionKind kind, Statistic statistic) {
  double *arrays[8];
  for (size_t k = 0; k < 8; k++) {
    arrays[k] = HOST_ARRAY(host, pass.n_moments * pass.n_moments * POINTS, double);
  }
  const PassResult result = {arrays[0], arrays[1], HOST_ARRAY(host, POINTS, int),
                             arrays[2], arrays[3], arrays[4],
                             arrays[5], arrays[6], arrays[7],
                             NULL,      NULL};
  pass.projection.kind = kind;
  pass.statistic = statistic;
  criterion_pass(host, &pass, &result);
  print("statistic", 1e-8, result.statistic, POINTS);
  print("p-value", 0, result.p_value, statistic == STATISTIC_OBSERVED ? 0 : POINTS);
  print("moment", 1e-8, result.moments, pass.n_moments * POINTS);
}

static void run_ratio(Host *host, const Pass *pass, const Precision *precision, double tolerance) {
  const RatioResult result = {HOST_ARRAY(host, POINTS, double), HOST_ARRAY(host, POINTS, double),
                              HOST_ARRAY(host, POINTS, double), HOST_ARRAY(host, POINTS, int),
                              HOST_ARRAY(host, POINTS, int)};
  const double *mass = uniform(host, SITES, 1, 2);
  ratio_pass(host, &(Ratio){pass, mass, precision}, result);
  print("ratio", tolerance, result.statistic, POINTS);
  print("p-value", 0, result.p_value, POINTS);
}

int main(int count, char **arguments) {
  if (count != 3) {
    return 2;
  }
  threads_remember_process();
  Host host = {threads_available((size_t)atoi(arguments[1])),
               kernels_choose(atoi(arguments[2]) ? SIMD_AVX2 : SIMD_PORTABLE), true, 4e9, NULL};
  fprintf(stderr, "%d threads, %s kernels\n", (int)host.threads,
          host.kernels == kernels_choose(SIMD_PORTABLE) ? "portable" : "AVX2");
  const Assignments w = draw(&host);
  Space space = {.kind = SPACE_PLANE,
                 .n_sources = SITES,
                 .n_sites = SITES,
                 .site_coordinates = uniform(&host, 2 * SITES, 0, 20)};
  space_index(&host, &space, space.site_coordinates);
  const Field exposure = rings(&host, space),
              own = {.kind = FIELD_OWN, .n_columns = 1, .own = exposure.own};
  const Pass pass = plan(&host, &w, &own, &exposure);
  for (int kind = PROJECT_POLY; kind <= PROJECT_KERNEL; kind++) {
    run_criterion(&host, pass, (ProjectionKind)kind, STATISTIC_QUADRATIC);
  }
  run_criterion(&host, pass, PROJECT_POLY, STATISTIC_LARGEST);
  run_criterion(&host, pass, PROJECT_POLY, STATISTIC_OBSERVED);
  run_criterion(&host, widen(&host, pass), PROJECT_POLY, STATISTIC_QUADRATIC);
  run_ratio(&host, &pass, host.kernels->doubles, 1e-8);
  run_ratio(&host, &pass, host.kernels->singles, 1e-4);
  double sums[4];
  hac_sum(&host, &(Hac){&space, HAC_BARTLETT, 3, 3, NULL, pass.weights, 2, 1}, sums);
  print("Conley", 1e-8, sums, 4);
  return 0;
}
