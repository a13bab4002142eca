/* The kernels of kernels.h, written once for a register of LANES doubles. kernels.c includes this
 * file for each instruction set, with NAME, TARGET and LANES defined. */

typedef double NAME(lanes)
    __attribute__((vector_size(LANES * sizeof(double)), aligned(sizeof(double)), may_alias));
typedef int64_t NAME(flags) __attribute__((vector_size(LANES * sizeof(double))));

#define VEC NAME(lanes)
#define LOAD(address) (*(const VEC *)(address))
#define STORE(address) (*(VEC *)(address))
/* A strip is the WAYS registers that a loop takes at a time. It divides BLOCK. */
#define WAYS (LANES == 8 ? 2 : 4)
#define STRIP (WAYS * LANES)

/* Up to 4 by 3 products at once. A small patch keeps several sums, to hide the adder's latency. */
INLINE void NAME(cross_patch)(size_t n, const double *const *x, size_t rows, const double *const *y,
                              size_t columns, double *out, size_t n_x) {
  const size_t ways = rows * columns <= 3 ? WAYS : (rows * columns <= 6 ? 2 : 1);
  VEC sum[4][3][4];
  EACH (i, rows)
    EACH (j, columns)
      EACH (w, ways) {
        sum[i][j][w] = (VEC){0};
      }
  for (size_t b = 0; b < n; b += ways * LANES) {
    EACH (w, ways)
      EACH (i, rows) {
        const VEC left = LOAD(x[i] + b + w * LANES);
        EACH (j, columns) {
          sum[i][j][w] += left * LOAD(y[j] + b + w * LANES);
        }
      }
  }
  EACH (i, rows)
    EACH (j, columns) {
      VEC lanes = (VEC){0};
      double total = 0;
      EACH (w, ways) {
        lanes += sum[i][j][w];
      }
      EACH (lane, LANES) {
        total += lanes[lane];
      }
      out[i + n_x * j] = total;
    }
}

INLINE void NAME(cross_columns)(size_t n, const double *const *x, size_t n_x,
                                const double *const *y, size_t columns, double *out) {
  size_t i = 0;
  for (; i + 4 <= n_x; i += 4) {
    NAME(cross_patch)(n, x + i, 4, y, columns, out + i, n_x);
  }
  if (n_x - i == 3) {
    NAME(cross_patch)(n, x + i, 3, y, columns, out + i, n_x);
  } else if (n_x - i == 2) {
    NAME(cross_patch)(n, x + i, 2, y, columns, out + i, n_x);
  } else if (n_x - i == 1) {
    NAME(cross_patch)(n, x + i, 1, y, columns, out + i, n_x);
  }
}

static TARGET void NAME(cross)(size_t n, const double *const *x, size_t n_x, const double *const *y,
                               size_t n_y, double *out) {
  size_t j = 0;
  for (; j + 3 <= n_y; j += 3) {
    NAME(cross_columns)(n, x, n_x, y + j, 3, out + n_x * j);
  }
  if (n_y - j == 2) {
    NAME(cross_columns)(n, x, n_x, y + j, 2, out + n_x * j);
  } else if (n_y - j == 1) {
    NAME(cross_columns)(n, x, n_x, y + j, 1, out + n_x * j);
  }
}

INLINE void NAME(combine_outputs)(size_t n, const Combination job, size_t first, size_t count) {
  const double *coef = job.coef + job.n_x * first;
  const double *base[3];
  double *out[3];
  EACH (j, count) {
    base[j] = job.base ? job.base[first + j] : NULL;
    out[j] = job.out[first + j];
  }
  for (size_t b = 0; b < n; b += STRIP) {
    VEC sum[3][WAYS];
    EACH (j, count)
      EACH (v, WAYS) {
        sum[j][v] = job.base ? LOAD(base[j] + b + v * LANES) : (VEC){0};
      }
    for (size_t k = 0; k < job.n_x; k++) {
      EACH (v, WAYS) {
        const VEC x = LOAD(job.x[k] + b + v * LANES);
        EACH (j, count) {
          sum[j][v] += coef[k + job.n_x * j] * x;
        }
      }
    }
    const size_t at = b / BLOCK * job.out_step + b % BLOCK;
    EACH (j, count)
      EACH (v, WAYS) {
        STORE(out[j] + at + v * LANES) = sum[j][v];
      }
  }
}

static TARGET void NAME(combine)(size_t n, const Combination *job) {
  size_t j = 0;
  for (; j + 3 <= job->n_out; j += 3) {
    NAME(combine_outputs)(n, *job, j, 3);
  }
  if (job->n_out - j == 2) {
    NAME(combine_outputs)(n, *job, j, 2);
  } else if (job->n_out - j == 1) {
    NAME(combine_outputs)(n, *job, j, 1);
  }
}

#include "kernels_sums.h"

static TARGET void NAME(subtract_products)(size_t count, const double *x, const double *y,
                                           double *out) {
  VEC sum[BLOCK / LANES];
  EACH (v, BLOCK / LANES) {
    sum[v] = LOAD(out + v * LANES);
  }
  for (size_t at = 0; at < count * BLOCK; at += BLOCK) {
    EACH (v, BLOCK / LANES) {
      sum[v] -= LOAD(x + at + v * LANES) * LOAD(y + at + v * LANES);
    }
  }
  EACH (v, BLOCK / LANES) {
    STORE(out + v * LANES) = sum[v];
  }
}

/* `n_bytes` of every row, from entry b on, to the first `n_out` sums. */
INLINE void NAME(add_bytes)(size_t n, const RowSums *job, size_t n_out, size_t b, size_t n_bytes) {
  VEC sum[3][6][8 / LANES];
  EACH (j, n_out)
    EACH (q, n_bytes)
      EACH (v, 8 / LANES) {
        sum[j][q][v] = LOAD(job->out + j * n + b + 8 * q + v * LANES);
      }
  for (size_t k = 0; k < job->n_rows; k++) {
    const unsigned char *bytes = job->bits + (size_t)job->rows[k] * (n / 8) + b / 8;
    EACH (q, n_bytes)
      EACH (v, 8 / LANES) {
        const VEC digits = LOAD(BYTES[bytes[q]] + v * LANES);
        EACH (j, n_out) {
          sum[j][q][v] += job->coef[k + job->coef_step * j] * digits;
        }
      }
  }
  EACH (j, n_out)
    EACH (q, n_bytes)
      EACH (v, 8 / LANES) {
        STORE(job->out + j * n + b + 8 * q + v * LANES) = sum[j][q][v];
      }
}

/* As many bytes at a time as leave the sums in registers. */
INLINE void NAME(add_rows)(size_t n, const RowSums job, size_t n_out) {
  const size_t narrow = LANES == 2 && n_out > 1 ? 1 : 2;
  size_t b = 0;
  for (; LANES >= (n_out > 1 ? 8 : 4) && b + 3 * BLOCK <= n; b += 3 * BLOCK) {
    NAME(add_bytes)(n, &job, n_out, b, 6);
  }
  for (; b < n; b += 8 * narrow) {
    NAME(add_bytes)(n, &job, n_out, b, narrow);
  }
}

static TARGET void NAME(add_bits)(size_t n, const RowSums *all) {
  RowSums job = *all;
  for (; job.n_out >= 3; job.n_out -= 3, job.out += 3 * n, job.coef += 3 * job.coef_step) {
    NAME(add_rows)(n, job, 3);
  }
  if (job.n_out == 2) {
    NAME(add_rows)(n, job, 2);
  } else if (job.n_out == 1) {
    NAME(add_rows)(n, job, 1);
  }
}

/* Whether it adds is hard to predict, so it masks what was there and does not branch. */
static TARGET void NAME(interpolate)(size_t n, const double *const *x, double a, double b,
                                     bool adds, double *out) {
  const double *first = x[0], *second = x[1];
  const NAME(flags) keeps = (NAME(flags)){0} - (int64_t)adds;
  for (size_t i = 0; i < n; i += STRIP) {
    EACH (v, WAYS) {
      const size_t at = i + v * LANES;
      STORE(out + at) =
          (VEC)((NAME(flags))LOAD(out + at) & keeps) + a * LOAD(first + at) + b * LOAD(second + at);
    }
  }
}

static TARGET void NAME(add_product)(size_t n, double a, const double *x, const double *y,
                                     double *out) {
  for (size_t i = 0; i < n; i += STRIP) {
    EACH (v, WAYS) {
      STORE(out + i + v * LANES) += a * LOAD(x + i + v * LANES) * LOAD(y + i + v * LANES);
    }
  }
}

static TARGET void NAME(multiply)(size_t n, const double *a, const double *b, double *out) {
  for (size_t i = 0; i < n; i += LANES) {
    STORE(out + i) = LOAD(a + i) * LOAD(b + i);
  }
}

static TARGET void NAME(divide)(size_t n, const double *a, double by, double *out) {
  for (size_t i = 0; i < n; i += LANES) {
    STORE(out + i) = LOAD(a + i) / by;
  }
}

static TARGET void NAME(nonzero)(size_t n, const double *a, const double *b, double *out) {
  for (size_t i = 0; i < n; i += LANES) {
    VEC value = (VEC){0} + 1;
    if (b) {
      value = LOAD(b + i);
    }
    const NAME(flags) nonzero = (NAME(flags))(LOAD(a + i) != (VEC){0});
    STORE(out + i) = (VEC)(nonzero & (NAME(flags))value);
  }
}

/* A comparison that holds gives -1. */
static TARGET void NAME(bins)(size_t n, const Binning *shared) {
  typedef int Codes
      __attribute__((vector_size(LANES * sizeof(int)), aligned(sizeof(int)), may_alias));
  const Binning job = *shared;
  for (size_t b = 0; b < n; b += STRIP) {
    VEC x[WAYS];
    NAME(flags) count[WAYS];
    EACH (v, WAYS) {
      x[v] = LOAD(job.x + b + v * LANES) / job.divisor;
      count[v] = (NAME(flags)){0} + (int64_t)job.apart;
    }
    for (size_t k = 0; k < job.n_breaks; k++) {
      EACH (v, WAYS) {
        count[v] -= (NAME(flags))(x[v] > job.breaks[k]);
      }
    }
    EACH (v, WAYS) {
      Codes codes;
      count[v] &= (NAME(flags))(x[v] != (VEC){0}) | ((int64_t)job.apart - 1);
      CONVERT(codes, count[v], Codes, int);
      *(Codes *)(job.out + b + v * LANES) = *(const Codes *)(job.base + b + v * LANES) + codes;
    }
  }
}

/* exp(x) is 2^k exp(r), with k whole and |r| at most log(2) / 2. Adding `shift` rounds to k and
 * leaves it in the low bits. The first part of log(2) is short, so that k times it is exact. */
static TARGET void NAME(exponentials)(size_t n, double *x) {
  typedef uint64_t Bits __attribute__((vector_size(LANES * sizeof(double))));
  const double shift = 0x1.8p52 + 1023;
  for (size_t b = 0; b < n; b += STRIP) {
    VEC r[WAYS], series[WAYS];
    Bits scale[WAYS];
    EACH (v, WAYS) {
      const VEC power = LOAD(x + b + v * LANES), shifted = power * 0x1.71547652b82fep0 + shift;
      const Bits low = (Bits)(power < -708), high = (Bits)(power > 709), inside = ~(low | high);
      r[v] =
          power - (shifted - shift) * 0x1.62e42feep-1 - (shifted - shift) * 0x1.a39ef35793c76p-33;
      r[v] = (VEC)((Bits)r[v] & inside);
      scale[v] = ((Bits)shifted << 52 & inside) | (high & UINT64_C(0x7ff) << 52);
      series[v] = (VEC){0} + INVERSE_FACTORIALS[0];
    }
    for (size_t k = 1; k < sizeof INVERSE_FACTORIALS / sizeof(double); k++) {
      EACH (v, WAYS) {
        series[v] = series[v] * r[v] + INVERSE_FACTORIALS[k];
      }
    }
    EACH (v, WAYS) {
      STORE(x + b + v * LANES) = series[v] * (VEC)scale[v];
    }
  }
}

#define REAL double
#define TYPED(name) NAME(name##_double)
#include "kernels_scoring.h"
#define REAL float
#define TYPED(name) NAME(name##_float)
#include "kernels_scoring.h"

static const Kernels NAME(kernels) = {
    NAME(cross),        NAME(combine),           NAME(accumulate),
    NAME(pool),         NAME(subtract_products), NAME(add_bits),
    NAME(interpolate),  NAME(add_product),       NAME(multiply),
    NAME(divide),       NAME(nonzero),           NAME(bins),
    NAME(exponentials), &NAME(precision_double), &NAME(precision_float)};

#undef VEC
#undef LOAD
#undef STORE
#undef WAYS
#undef STRIP
