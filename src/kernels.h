/* The inner loops, over vectors with one entry per assignment. All are thread-safe.
 * A length `n` is always a multiple of BLOCK; entries past the last assignment hold 0. */
#ifndef SPILLGMM_KERNELS_H
#define SPILLGMM_KERNELS_H

#include <stdbool.h>
#include <stddef.h>

#define BLOCK ((size_t)16)
/* Sites are taken in tiles. Several outcomes have too many sums for the cache, and get the longest
 * tiles, which read them less often. */
#define SHORT_TILE ((size_t)8)
#define MAX_TILE ((size_t)32)

/* Small arrays of accumulators stay in registers only if their loops are unrolled. Given a count,
 * clang would unroll them before it knows their length. */
#if defined(__clang__)
#define UNROLL _Pragma("clang loop unroll(full)")
#elif defined(__GNUC__) && __GNUC__ >= 8
#define UNROLL _Pragma("GCC unroll 8")
#else
#define UNROLL
#endif

#define EACH(index, count) UNROLL for (size_t index = 0; (index) < (count); (index)++)

static inline size_t padded_length(size_t n) { return (n + BLOCK - 1) / BLOCK * BLOCK; }

/* Two doubles, which every processor takes in one instruction. */
typedef double Two
    __attribute__((vector_size(2 * sizeof(double)), aligned(sizeof(double)), may_alias));

/* Several vectors may be interleaved: BLOCK entries of the first, BLOCK of the second, and so on.
 * A loop that needs all of them then reads one stream of memory. */
static inline size_t interleaved(size_t entry, size_t vector, size_t n_vectors) {
  return (entry / BLOCK * n_vectors + vector) * BLOCK + entry % BLOCK;
}

/* out[j] = base[j] + sum over k of coef[k + n_x * j] * x[k]. `out` may be `base`. */
typedef struct {
  double *const *out;
  const double *const *base; /* NULL for 0 */
  size_t n_out;
  size_t out_step; /* from one block of out[j] to its next: BLOCK unless interleaved */
  const double *const *x;
  size_t n_x;
  const double *coef;
} Combination;

/* Vector j of `out` += sum over k of coef[k + coef_step * j] times row rows[k] of a matrix. */
typedef struct {
  const int *rows;
  size_t n_rows;
  const double *coef;
  size_t coef_step;
  double *out; /* vectors that lie one after another */
  size_t n_out;
  const unsigned char *bits; /* the matrix, if it is of bits: n / 8 bytes to a row */
} RowSums;

/* out = base + the number of `breaks` below x / divisor. If zero is `apart`, an exact 0 counts
 * none, and any other value one more. */
typedef struct {
  const double *x;
  double divisor;
  const double *breaks;
  size_t n_breaks;
  bool apart;
  const int *base;
  int *out;
} Binning;

/* A tile of sites whose scores are added to the running sums of one grid point.
 * A site's score for moment j is weight[site * n_moments + j] times its residual psi_of[j]. */
typedef struct {
  const double *residuals[MAX_TILE]; /* n_psi vectors each, interleaved */
  size_t cluster_end[MAX_TILE];      /* one past each cluster's last site */
  size_t n_clusters, n_psi, n_moments;
  const int *psi_of;
  const double *weight;
  /* A cluster larger than a tile is cut into tiles of its own. Its scores so far are kept in
   * `carry`, which this tile reads if it `resumes` the cluster, and writes if the cluster
   * `continues`. */
  bool resumes, continues;
  double *carry;
  double *sums;     /* n_moments vectors, interleaved */
  double *products; /* n_products of them: the lower triangle by rows, or the diagonal */
  size_t n_products;
  bool diagonal;
  double
      *stored; /* if not NULL, takes the scores, moments x n x clusters, and no product is made */
  double *scratch; /* MAX_TILE * n_moments * BLOCK */
} Accumulation;

/* Adds one site's scores, as above, to those of its cluster. For a pass without ranks, which needs
 * only the products' sum over assignments. */
typedef struct {
  const double *residuals, *weight;
  size_t n_psi, n_moments;
  const int *psi_of;
  bool resumes, ends; /* whether the cluster has scores so far, and whether this completes them */
  double *scores;     /* n_moments vectors, interleaved, and then SPARE_SCORES numbers to read */
  double *sums;       /* n_moments vectors, interleaved */
  double *products;   /* the lower triangle by rows, a BLOCK each, summed over the blocks */
} Pooling;

#define SPARE_SCORES (3 * BLOCK)

/* Adds a weight times the residual of `psi` on some orthonormal vectors to a cluster's score. */
typedef struct {
  const void *psi, *basis; /* the basis vectors lie one after another */
  size_t n_basis;
  const double *coef;
  double weight;
  const void *so_far; /* the cluster's score, or zeros */
  /* If this `ends` the cluster, `out` is the sum of the clusters' scores and then of their squares.
   * Otherwise it takes the score, with `out_step` as in Combination. */
  bool ends;
  void *out;
  size_t out_step;
  const void *next_psi, *next_totals; /* what the next call reads, to prefetch */
} Scoring;

#define PAIR_WEIGHTS ((size_t)4)

/* A tile of sites, each with a residual. That, times each of PAIR_WEIGHTS weights, joins the site's
 * cluster's score. The residuals in `x` are interleaved by site, `stride` vectors wide. */
typedef struct {
  const void *x;
  size_t stride;
  const void *weight; /* PAIR_WEIGHTS x sites */
  const size_t *cluster_end;
  size_t n_clusters;
  bool resumes, continues; /* as in Accumulation, for a tile with one cluster */
  /* For each weight: the sum of the scores, that of their squares, and the score carried over. */
  void *totals[PAIR_WEIGHTS];
  /* Part of some vector's first strip, `ahead_step` bytes of it for each site. The same part of the
   * next strip is prefetched. */
  const void *ahead;
  size_t ahead_step;
} Pairing;

/* Kernels whose untyped vectors hold numbers of one `size`: floats or doubles. */
typedef struct {
  size_t size;
  size_t strip; /* how many assignments score_pairs() takes at a time */
  /* out = scale times x */
  void (*convert)(size_t n, const double *x, double scale, void *out);
  /* out[k] = psi . basis vector k */
  void (*coefficients)(size_t n, const void *psi, const void *basis, size_t count, double *out);
  /* Returns the squared norm of the residual. */
  double (*score)(size_t n, const Scoring *job);
  /* Takes each strip of assignments past one or more jobs, so that they share it in the cache. */
  void (*score_pairs)(size_t n, const Pairing *jobs, size_t count);
  /* total += x */
  void (*add_to)(size_t n, const void *x, double *total);
} Precision;

typedef struct {
  /* out[i + n_x * j] = x[i] . y[j] */
  void (*cross)(size_t n, const double *const *x, size_t n_x, const double *const *y, size_t n_y,
                double *out);
  void (*combine)(size_t n, const Combination *job);
  void (*accumulate)(size_t n, const Accumulation *job);
  void (*pool)(size_t n, const Pooling *job);
  /* out -= sum over k of x[k] y[k], entry by entry, for `count` consecutive blocks of each */
  void (*subtract_products)(size_t count, const double *x, const double *y, double *out);
  void (*add_bits)(size_t n, const RowSums *job);
  /* out = a x[0] + b x[1], or out += that if it `adds` */
  void (*interpolate)(size_t n, const double *const *x, double a, double b, bool adds, double *out);
  /* out += a x y, entry by entry */
  void (*add_product)(size_t n, double a, const double *x, const double *y, double *out);
  void (*multiply)(size_t n, const double *a, const double *b, double *out);
  void (*divide)(size_t n, const double *a, double by, double *out);
  /* out = b, or 1 if b is NULL, where a is not 0, and 0 elsewhere */
  void (*nonzero)(size_t n, const double *a, const double *b, double *out);
  void (*bins)(size_t n, const Binning *job);
  /* x = exp(x), to two units in the last place, and 0 where that is not a normal number */
  void (*exponentials)(size_t n, double *x);
  const Precision *doubles, *singles;
} Kernels;

typedef enum { SIMD_PORTABLE, SIMD_AVX2, SIMD_WIDEST } Simd;

/* The widest kernels that the processor has, up to `most`. */
const Kernels *kernels_choose(Simd most);

#endif
