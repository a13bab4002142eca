/* The kernels of an Accumulation and of a Pooling. kernels_body.h includes this file. */

/* Prefetches the block that lies `ahead` entries on. The running sums are too large for the nearer
 * caches. */
INLINE void NAME(fetch)(const double *address, size_t ahead) {
  __builtin_prefetch(address + ahead, 1);
  __builtin_prefetch(address + ahead + BLOCK / 2, 1);
}

/* Each cluster's scores for one strip of assignments, into the scratch space or the carry. */
INLINE void NAME(cluster_scores)(const Accumulation *job, size_t b) {
  const size_t n_moments = job->n_moments, from = interleaved(b, 0, job->n_psi);
  for (size_t j = 0, at = interleaved(b, 0, n_moments); j < n_moments; j++, at += BLOCK) {
    const size_t offset = from + (size_t)job->psi_of[j] * BLOCK;
    VEC total[WAYS];
    NAME(fetch)(job->sums + at, n_moments * BLOCK);
    EACH (v, WAYS) {
      total[v] = LOAD(job->sums + at + v * LANES);
    }
    for (size_t c = 0, site = 0; c < job->n_clusters; c++) {
      VEC score[WAYS];
      EACH (v, WAYS) {
        score[v] = job->resumes ? LOAD(job->carry + at + v * LANES) : (VEC){0};
      }
      for (; site < job->cluster_end[c]; site++) {
        const double weight = job->weight[site * n_moments + j];
        if (job->stored) {
          NAME(fetch)(job->residuals[site] + offset, job->n_psi * BLOCK);
        }
        EACH (v, WAYS) {
          score[v] += weight * LOAD(job->residuals[site] + offset + v * LANES);
        }
      }
      double *to =
          job->continues ? job->carry + at : job->scratch + (j * job->n_clusters + c) * STRIP;
      EACH (v, WAYS) {
        STORE(to + v * LANES) = score[v];
        total[v] += score[v];
      }
    }
    if (!job->continues) {
      EACH (v, WAYS) {
        STORE(job->sums + at + v * LANES) = total[v];
      }
    }
  }
}

/* Adds the products of moment j's cluster scores with those of `count` moments from `first`. */
INLINE void NAME(cluster_products)(const Accumulation *job, size_t j, size_t first, size_t count,
                                   double *products) {
  VEC sum[3][WAYS];
  EACH (l, count) {
    NAME(fetch)(products + l * BLOCK, job->n_products * BLOCK);
  }
  EACH (l, count)
    EACH (v, WAYS) {
      sum[l][v] = LOAD(products + l * BLOCK + v * LANES);
    }
  for (size_t c = 0; c < job->n_clusters; c++) {
    const double *scores = job->scratch + c * STRIP;
    EACH (v, WAYS) {
      const VEC left = LOAD(scores + j * job->n_clusters * STRIP + v * LANES);
      EACH (l, count) {
        sum[l][v] += left * LOAD(scores + (first + l) * job->n_clusters * STRIP + v * LANES);
      }
    }
  }
  EACH (l, count)
    EACH (v, WAYS) {
      STORE(products + l * BLOCK + v * LANES) = sum[l][v];
    }
}

/* Copies a strip's scores from the scratch space, with each assignment's moments together. */
INLINE void NAME(store_scores)(const Accumulation *job, size_t n, size_t b) {
  for (size_t c = 0; c < job->n_clusters; c++) {
    double *to = job->stored + (c * n + b) * job->n_moments;
    for (size_t j = 0; j < job->n_moments; j++) {
      const double *from = job->scratch + (j * job->n_clusters + c) * STRIP;
      NAME(fetch)(to + j * STRIP, STRIP * job->n_moments);
      EACH (lane, STRIP) {
        to[j + lane * job->n_moments] = from[lane];
      }
    }
  }
}

static TARGET void NAME(accumulate)(size_t n, const Accumulation *shared) {
  /* A private copy, which the compiler can see that no store changes. */
  const Accumulation job = *shared;
  for (size_t b = 0; b < n; b += STRIP) {
    NAME(cluster_scores)(&job, b);
    if (job.continues) {
      continue;
    }
    if (job.stored) {
      NAME(store_scores)(&job, n, b);
      continue;
    }
    double *products = job.products + interleaved(b, 0, job.n_products);
    for (size_t j = 0; j < job.n_moments; j++) {
      size_t l = job.diagonal ? j : 0;
      for (; l + 2 <= j; l += 3, products += 3 * BLOCK) {
        NAME(cluster_products)(&job, j, l, 3, products);
      }
      for (; l <= j; l++, products += BLOCK) {
        NAME(cluster_products)(&job, j, l, 1, products);
      }
    }
  }
}

/* Adds the products of 4 moments from `row` with 3 from `column`, over blocks `from` up to `to`.
 * Those outside the lower triangle are computed too, but not stored. */
INLINE void NAME(pool_patch)(const Pooling *job, size_t from, size_t to, size_t row,
                             size_t column) {
  VEC sum[4][3];
  EACH (i, 4)
    EACH (j, 3) {
      sum[i][j] = (VEC){0};
    }
  for (size_t block = from; block < to; block++) {
    const double *scores = job->scores + block * job->n_moments * BLOCK;
    EACH (v, BLOCK / LANES)
      EACH (i, 4) {
        const VEC left = LOAD(scores + (row + i) * BLOCK + v * LANES);
        EACH (j, 3) {
          sum[i][j] += left * LOAD(scores + (column + j) * BLOCK + v * LANES);
        }
      }
  }
  EACH (i, 4)
    EACH (j, 3) {
      if (row + i < job->n_moments && column + j <= row + i) {
        STORE(job->products + ((row + i) * (row + i + 1) / 2 + column + j) * BLOCK) += sum[i][j];
      }
    }
}

INLINE void NAME(pool_block)(const Pooling *job, size_t block) {
  for (size_t j = 0, at = block * job->n_moments * BLOCK; j < job->n_moments; j++, at += BLOCK) {
    const double *residuals =
        job->residuals + (block * job->n_psi + (size_t)job->psi_of[j]) * BLOCK;
    const double weight = job->weight[j];
    EACH (v, BLOCK / LANES) {
      VEC score = weight * LOAD(residuals + v * LANES);
      if (job->resumes) {
        score += LOAD(job->scores + at + v * LANES);
      }
      STORE(job->scores + at + v * LANES) = score;
      if (job->ends) {
        STORE(job->sums + at + v * LANES) += score;
      }
    }
  }
}

/* Eight blocks at a time, whose scores stay in the first-level cache for their products. */
static TARGET void NAME(pool)(size_t n, const Pooling *shared) {
  const Pooling job = *shared;
  for (size_t from = 0; from < n / BLOCK; from += 8) {
    const size_t to = from + 8 < n / BLOCK ? from + 8 : n / BLOCK;
    for (size_t block = from; block < to; block++) {
      NAME(pool_block)(&job, block);
    }
    for (size_t row = 0; row < job.n_moments && job.ends; row += 4) {
      for (size_t column = 0; column < row + 4 && column < job.n_moments; column += 3) {
        NAME(pool_patch)(&job, from, to, row, column);
      }
    }
  }
}
