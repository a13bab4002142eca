#include "pairs.h"

#include <string.h>

#define MOST_WAITING ((size_t)64)

struct PairQueue {
  const Precision *precision;
  size_t n;
  Pairing next; /* the one that is taking moments */
  size_t n_sites, n_moments;
  double weight[PAIR_WEIGHTS * PAIR_SITES];
  Pairing waiting[MOST_WAITING];
  size_t n_waiting;
  char *narrow;   /* their weights, in the queue's precision */
  double *unused; /* the totals of the moments that only fill the kernel */
};

PairQueue *pairs_new(Host *host, const Precision *precision, size_t n) {
  PairQueue *queue = memset(HOST_ARRAY(host, 1, PairQueue), 0, sizeof(PairQueue));
  queue->precision = precision;
  queue->n = n;
  queue->narrow = host_alloc(host, MOST_WAITING * PAIR_WEIGHTS * PAIR_SITES, precision->size);
  queue->unused = memset(HOST_ARRAY(host, 3 * n, double), 0, 3 * n * sizeof(double));
  return queue;
}

static size_t add_distinct(const void **vectors, size_t count, const void *vector) {
  vectors[count] = vector;
  size_t first = 0;
  while (vectors[first] != vector) {
    first++;
  }
  return count + (first == count);
}

/* The vectors come from main memory. Each job fetches a share of their next strip as it works. */
static void share_fetching(PairQueue *queue) {
  const void *vectors[MOST_WAITING + 1];
  size_t count = 0;
  for (size_t k = 0; k < queue->n_waiting; k++) {
    count = add_distinct(vectors, count, queue->waiting[k].x);
  }
  for (size_t k = 0; k < queue->n_waiting; k++) {
    Pairing *job = queue->waiting + k;
    const size_t parts = greatest(1, queue->n_waiting / count);
    const size_t bytes = queue->precision->strip * job->stride * queue->precision->size / parts;
    job->ahead = (const char *)vectors[k / parts % count] + k % parts * bytes;
    job->ahead_step = bytes / queue->n_sites;
  }
}

static void score_waiting(PairQueue *queue) {
  share_fetching(queue);
  queue->precision->score_pairs(queue->n, queue->waiting, queue->n_waiting);
  queue->n_waiting = 0;
}

static void close_pairing(PairQueue *queue) {
  if (queue->n_moments == 0) {
    return;
  }
  for (size_t k = queue->n_moments; k < PAIR_WEIGHTS; k++) {
    queue->next.totals[k] = queue->unused;
    for (size_t at = 0; at < queue->n_sites; at++) {
      queue->weight[k + PAIR_WEIGHTS * at] = 0;
    }
  }
  const size_t length = padded_length(queue->n_sites), size = queue->precision->size;
  char *weight = queue->narrow + queue->n_waiting * PAIR_WEIGHTS * PAIR_SITES * size;
  queue->precision->convert(PAIR_WEIGHTS * length, queue->weight, 1, weight);
  queue->next.weight = weight;
  queue->waiting[queue->n_waiting++] = queue->next;
  queue->n_moments = 0;
  if (queue->n_waiting == MOST_WAITING) {
    score_waiting(queue);
  }
}

void pairs_begin(PairQueue *queue, Pairing pairing) {
  close_pairing(queue);
  queue->next = pairing;
  queue->n_sites = pairing.cluster_end[pairing.n_clusters - 1];
}

double *pairs_add(PairQueue *queue, void *totals) {
  if (queue->n_moments == PAIR_WEIGHTS) {
    close_pairing(queue);
  }
  queue->next.totals[queue->n_moments] = totals;
  return queue->weight + queue->n_moments++;
}

void pairs_flush(PairQueue *queue) {
  close_pairing(queue);
  if (queue->n_waiting > 0) {
    score_waiting(queue);
  }
}
