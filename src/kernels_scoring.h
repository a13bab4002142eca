/* The kernels of a Precision. kernels_body.h includes this file for each, with REAL and TYPED
 * defined. */

typedef REAL TYPED(lanes)
    __attribute__((vector_size(LANES * sizeof(double)), aligned(sizeof(REAL)), may_alias));

#define REALS TYPED(lanes)
#define WIDTH (LANES * sizeof(double) / sizeof(REAL))
/* Up to this many coefficients stay in registers. One exposure and own treatment move four terms.
 */
#define FEW 4
#define WITH_FEW(count, call)                                                                      \
  switch (count) {                                                                                 \
  case 0:                                                                                          \
    call(0);                                                                                       \
    break;                                                                                         \
  case 1:                                                                                          \
    call(1);                                                                                       \
    break;                                                                                         \
  case 2:                                                                                          \
    call(2);                                                                                       \
    break;                                                                                         \
  case 3:                                                                                          \
    call(3);                                                                                       \
    break;                                                                                         \
  default:                                                                                         \
    call(FEW);                                                                                     \
  }

INLINE double TYPED(total)(const REALS *x) {
  double total = 0;
  EACH (lane, WIDTH) {
    total += (double)(*x)[lane];
  }
  return total;
}

static TARGET void TYPED(convert)(size_t n, const double *x, double scale, void *out) {
  typedef REAL Narrow
      __attribute__((vector_size(LANES * sizeof(REAL)), aligned(sizeof(REAL)), may_alias));
  for (size_t b = 0; b < n; b += 2 * LANES) {
    EACH (v, 2) {
      const VEC wide = scale * LOAD(x + b + v * LANES);
      CONVERT(*(Narrow *)((REAL *)out + b + v * LANES), wide, Narrow, REAL);
    }
  }
}

/* Loops take two registers at a time. The widest then leave one over, if the blocks are odd. */
#define IN_TWOS(n, step)                                                                           \
  size_t b = 0;                                                                                    \
  for (; b + 2 * WIDTH <= (n); b += 2 * WIDTH) {                                                   \
    step(2);                                                                                       \
  }                                                                                                \
  if (2 * WIDTH > BLOCK && b < (n)) {                                                              \
    step(1);                                                                                       \
  }

INLINE void TYPED(add_products)(size_t n, const REAL *psi, const REAL *basis, size_t count,
                                size_t ways, REALS sum[][2]) {
  EACH (v, ways) {
    const REALS x = FROM(psi + v * WIDTH);
    EACH (k, count) {
      sum[k][v] += x * FROM(basis + k * n + v * WIDTH);
    }
  }
}

INLINE void TYPED(few_coefficients)(size_t n, const REAL *psi, const REAL *basis, size_t count,
                                    double *out) {
  REALS sum[FEW][2];
  EACH (k, count) {
    sum[k][0] = sum[k][1] = (REALS){0};
  }
#define STEP(ways) TYPED(add_products)(n, psi + b, basis + b, count, ways, sum)
  IN_TWOS(n, STEP)
#undef STEP
  EACH (k, count) {
    sum[k][0] += sum[k][1];
    out[k] = TYPED(total)(sum[k]);
  }
}

static TARGET void TYPED(coefficients)(size_t n, const void *psi, const void *basis, size_t count,
                                       double *out) {
  for (size_t k = 0; k < count; k += FEW) {
#define CALL(few) TYPED(few_coefficients)(n, psi, (const REAL *)basis + k * n, few, out + k)
    WITH_FEW(count - k, CALL)
#undef CALL
  }
}

/* The loop of a Scoring, whose basis has `few` vectors or `more` than that. */
INLINE void TYPED(score_step)(size_t n, const Scoring *job, size_t few, bool more, bool ends,
                              size_t b, size_t ways, const REAL *coef, REALS *squares) {
  const REAL *psi = job->psi, *basis = job->basis;
  REAL *out = job->out, *block = out + b / BLOCK * job->out_step + b % BLOCK;
  EACH (v, ways) {
    const size_t at = b + v * WIDTH;
    if (v * WIDTH * sizeof(REAL) % 64 == 0) {
      __builtin_prefetch((const REAL *)job->next_psi + at);
      if (ends) {
        __builtin_prefetch((const REAL *)job->next_totals + at, 1);
        __builtin_prefetch((const REAL *)job->next_totals + n + at, 1);
      }
    }
    REALS left = FROM(psi + at);
    EACH (k, few) {
      left -= coef[k] * FROM(basis + k * n + at);
    }
    for (size_t k = few; more && k < job->n_basis; k++) {
      left -= (REAL)job->coef[k] * FROM(basis + k * n + at);
    }
    squares[v] += left * left;
    const REALS score = (REAL)job->weight * left + FROM((const REAL *)job->so_far + at);
    if (ends) {
      AT(out + at) += score;
      AT(out + n + at) += score * score;
    } else {
      AT(block + v * WIDTH / BLOCK * job->out_step + v * WIDTH % BLOCK) = score;
    }
  }
}

INLINE double TYPED(score_few)(size_t n, const Scoring job, size_t few, bool more, bool ends) {
  REAL coef[FEW];
  REALS squares[2] = {{0}, {0}};
  EACH (k, few) {
    coef[k] = (REAL)job.coef[k];
  }
#define STEP(ways) TYPED(score_step)(n, &job, few, more, ends, b, ways, coef, squares)
  IN_TWOS(n, STEP)
#undef STEP
  squares[0] += squares[1];
  return TYPED(total)(squares);
}

INLINE double TYPED(score_either)(size_t n, const Scoring *job, size_t few, bool more) {
  return job->ends ? TYPED(score_few)(n, *job, few, more, true)
                   : TYPED(score_few)(n, *job, few, more, false);
}

static TARGET double TYPED(score)(size_t n, const Scoring *job) {
  if (job->n_basis > FEW) {
    return TYPED(score_either)(n, job, FEW, true);
  }
  double left;
#define CALL(few) left = TYPED(score_either)(n, job, few, false)
  WITH_FEW(job->n_basis, CALL)
#undef CALL
  return left;
}

#include "kernels_pairs.h"

static TARGET void TYPED(add_to)(size_t n, const void *x, double *total) {
  for (size_t b = 0; b < n; b += LANES) {
    VEC wide;
    EACH (lane, LANES) {
      wide[lane] = (double)((const REAL *)x)[b + lane];
    }
    STORE(total + b) += wide;
  }
}

static const Precision TYPED(precision) = {sizeof(REAL),        PAIR_STRIP,   TYPED(convert),
                                           TYPED(coefficients), TYPED(score), TYPED(score_pairs),
                                           TYPED(add_to)};

#undef REAL
#undef TYPED
#undef REALS
#undef WIDTH
#undef PAIR_WAYS
#undef PAIR_STRIP
#undef FEW
#undef WITH_FEW
#undef IN_TWOS
