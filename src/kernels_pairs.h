/* The kernel of a Pairing, for a register of type REALS that holds WIDTH numbers of type REAL. */

/* It takes two registers of assignments at a time, so that each weight that it loads serves both.
 * Their totals then fit only in AVX-512's registers, and elsewhere lone sites would pay for that.
 */
#define PAIR_WAYS ((size_t)2)
#define PAIR_STRIP (PAIR_WAYS * WIDTH > BLOCK ? PAIR_WAYS * WIDTH : BLOCK)

/* Adds one site to the cluster's scores, or starts them with it. */
INLINE void TYPED(score_site)(const Pairing *job, const size_t *at, size_t ways, size_t site,
                              bool starts, REALS score[][PAIR_WEIGHTS]) {
  const REAL *x = job->x, *weight = job->weight;
  REALS left[PAIR_WAYS];
  EACH (v, ways) {
    left[v] = FROM(x + at[v] + site * BLOCK);
  }
  EACH (k, PAIR_WEIGHTS) {
    const REAL times = weight[site * PAIR_WEIGHTS + k];
    EACH (v, ways) {
      score[v][k] = starts ? times * left[v] : score[v][k] + times * left[v];
    }
  }
}

INLINE void TYPED(score_strip)(size_t n, const Pairing job, size_t b, size_t ways) {
  REALS sum[PAIR_WAYS][PAIR_WEIGHTS], square[PAIR_WAYS][PAIR_WEIGHTS],
      score[PAIR_WAYS][PAIR_WEIGHTS];
  size_t at[PAIR_WAYS];
  EACH (v, ways) {
    at[v] = interleaved(b + v * WIDTH, 0, job.stride);
    EACH (k, PAIR_WEIGHTS) {
      sum[v][k] = square[v][k] = score[v][k] = (REALS){0};
    }
  }
  const char *ahead =
      (const char *)job.ahead + (b / PAIR_STRIP + 1) * PAIR_STRIP * job.stride * sizeof(REAL);
  for (size_t cluster = 0, site = 0; cluster < job.n_clusters; cluster++) {
    __builtin_prefetch(ahead + site * job.ahead_step, 0, 2);
    TYPED(score_site)(&job, at, ways, site, true, score);
    for (site++; site < job.cluster_end[cluster]; site++) {
      __builtin_prefetch(ahead + site * job.ahead_step, 0, 2);
      TYPED(score_site)(&job, at, ways, site, false, score);
    }
    EACH (v, ways)
      EACH (k, PAIR_WEIGHTS) {
        sum[v][k] += score[v][k];
        square[v][k] += score[v][k] * score[v][k];
      }
  }
  EACH (v, ways)
    EACH (k, PAIR_WEIGHTS) {
      REAL *totals = (REAL *)job.totals[k] + b + v * WIDTH;
      if (job.resumes) {
        sum[v][k] += FROM(totals + 2 * n);
        square[v][k] = sum[v][k] * sum[v][k];
      }
      if (job.continues) {
        AT(totals + 2 * n) = sum[v][k];
      } else {
        AT(totals) += sum[v][k];
        AT(totals + n) += square[v][k];
      }
    }
}

INLINE void TYPED(score_between)(size_t n, const Pairing *job, size_t b, size_t to) {
  const bool wide = LANES == 8 || job->cluster_end[job->n_clusters - 1] >= 3 * job->n_clusters;
  for (; wide && b + PAIR_WAYS * WIDTH <= to; b += PAIR_WAYS * WIDTH) {
    TYPED(score_strip)(n, *job, b, PAIR_WAYS);
  }
  for (; b < to; b += WIDTH) {
    TYPED(score_strip)(n, *job, b, 1);
  }
}

static TARGET void TYPED(score_pairs)(size_t n, const Pairing *jobs, size_t count) {
  /* The totals are far too many for the caches. A few jobs end a strip too soon to wait for them.
   */
  const size_t lead = 16 / count * PAIR_STRIP;
  for (size_t from = 0; from < n; from += PAIR_STRIP) {
    const size_t to = from + PAIR_STRIP < n ? from + PAIR_STRIP : n;
    for (const Pairing *job = jobs; job < jobs + count; job++) {
      EACH (k, PAIR_WEIGHTS) {
        for (size_t b = from + lead; b < to + lead; b += 64 / sizeof(REAL)) {
          __builtin_prefetch((const REAL *)job->totals[k] + b, 1);
          __builtin_prefetch((const REAL *)job->totals[k] + b + n, 1);
        }
      }
      TYPED(score_between)(n, job, from, to);
    }
  }
}
