#include "exposure_kernel.h"

#include <math.h>
#include <string.h>

/* Whether a source counts for a site, and is not left out. */
static inline bool is_counted(const Field *field, int place, int source, int own, int group) {
  return (place != own) & !(field->size && field->size[source] == 0) &
         !(field->site_group && field->source_group[source] == group);
}

/* What some columns of a kernel need: the neighbours beyond `inner` and out to `outer`. Decays that
 * all run out to there weigh every one, and so need them in no order. */
typedef struct {
  double inner, outer;
  bool sorted;
} Extent;

static Extent extent_of(const Field *field, const int *columns, size_t first, size_t last) {
  Extent extent = {INFINITY, 0, false};
  for (size_t k = first; k < last; k++) {
    const size_t column = column_at(columns, k);
    const double lower = field->lower[column], upper = field->upper[column];
    extent.sorted |= field->decay[column].shape == SHAPE_FLAT || lower >= 0 ||
                     (k > first && upper != extent.outer);
    extent.inner = lower < extent.inner ? lower : extent.inner;
    extent.outer = upper > extent.outer ? upper : extent.outer;
  }
  return extent;
}

/* The first of a table's pairs, from `low` up to `high`, that lies beyond `radius`. */
static int first_beyond(const double *distance, int low, int high, double radius) {
  while (low < high && distance[low] <= radius) {
    const int middle = low + (high - low) / 2;
    if (distance[middle] <= radius) {
      low = middle + 1;
    } else {
      high = middle;
    }
  }
  return low;
}

/* The neighbours that count: nearest first, or if not sorted just with the nearest in front for a
 * share. Some may lie within extent.inner. */
static size_t find_counted(const Field *shared, size_t site, Extent extent, Search *search) {
  const double radius = extent.outer;
  const bool sorted = extent.sorted;
  /* A private copy, which the compiler can see that no store changes. */
  const Field field = *shared;
  if (field.slice && field.slice[site] < 0) {
    return 0;
  }
  const int *source_at =
      field.slice ? field.source_at + field.space.n_sources * (size_t)field.slice[site] : NULL;
  const int own = field.own ? field.own[site] : -1;
  const int group = field.site_group ? field.site_group[site] : 0;
  Neighbour *found = search->found;
  size_t kept = 0, nearest = 0;
  if (field.space.kind == SPACE_TABLE) {
    const int row = field.space.site_row[site], end = field.space.start[row + 1];
    for (int k = first_beyond(field.space.distance, field.space.start[row], end, extent.inner);
         k < end && field.space.distance[k] <= radius; k++) {
      const int place = field.space.source[k] - 1, source = source_at ? source_at[place] : place;
      found[kept] = (Neighbour){field.space.distance[k], source};
      kept += is_counted(&field, place, source, own, group);
    }
    return kept;
  }
  const size_t count = neighbours_find(&shared->space, site, radius, sorted, search);
  for (size_t k = 0; k < count; k++) {
    const int place = found[k].source, source = source_at ? source_at[place] : place;
    const double distance = found[k].distance;
    found[kept] = (Neighbour){distance, source};
    kept += is_counted(&field, place, source, own, group) & (distance <= radius);
  }
  for (size_t k = 1; k < kept && !sorted && field.has_shares; k++) {
    nearest = found[k].distance < found[nearest].distance ? k : nearest;
  }
  if (nearest > 0) {
    const Neighbour first = found[0];
    found[0] = found[nearest];
    found[nearest] = first;
  }
  return kept;
}

size_t kernel_neighbours(const Field *field, size_t site, Search *search) {
  return find_counted(field, site, (Extent){-1, field->upper[0], false}, search);
}

static size_t count_within(const Neighbour *found, size_t count, double radius) {
  size_t low = 0;
  while (low < count) {
    const size_t middle = low + (count - low) / 2;
    if (found[middle].distance <= radius) {
      low = middle + 1;
    } else {
      count = middle;
    }
  }
  return low;
}

/* Those of neighbour k and the next, or twice that of the last. */
static inline Two two_distances(const Neighbour *found, size_t k, size_t count) {
  return (Two){found[k].distance, found[least(k + 1, count - 1)].distance};
}

/* Writes the kernel's weights at the distances of `found` to `out`, which is padded. They are
 * relative to its value at `origin`, so that a steep share does not underflow to 0/0. */
static void kernel_weights(const Kernels *kernels, const Decay *decay, const Neighbour *found,
                           size_t count, double origin, double *restrict out) {
  const double rate = decay->rate, alpha = decay->alpha;
  const bool is_gaussian = decay->shape == SHAPE_GAUSSIAN;
  switch (decay->shape) {
  case SHAPE_EXPONENTIAL:
  case SHAPE_GAUSSIAN:
    memset(out + count, 0, (padded_length(count) - count) * sizeof(double));
    for (size_t k = 0; k < count; k += 2) {
      const Two distance = two_distances(found, k, count);
      Two exponent = -rate * (distance - origin);
      if (is_gaussian) {
        exponent *= distance + origin;
      }
      *(Two *)(out + k) = exponent;
    }
    kernels->exponentials(padded_length(count), out);
    break;
  case SHAPE_POWER:
    for (size_t k = 0; k < count; k += 2) {
      Two base = (1 + alpha * origin) / (1 + alpha * two_distances(found, k, count));
      if (rate == 4) {
        base = base * base * (base * base);
      }
      *(Two *)(out + k) = base;
    }
    for (size_t k = 0; k < count && rate != 4; k++) {
      out[k] = pow(out[k], rate);
    }
    break;
  case SHAPE_INVERSE:
    for (size_t k = 0; k < count; k++) {
      out[k] = pow((decay->share ? origin : 1) / found[k].distance, rate);
    }
    break;
  default:
    for (size_t k = 0; k < count; k++) {
      out[k] = 1;
    }
  }
}

static double kernel_weight(const FieldWork *work, const Decay *decay, double distance,
                            double origin) {
  double weight[BLOCK];
  kernel_weights(work->kernels, decay, &(Neighbour){distance, 0}, 1, origin, weight);
  return weight[0];
}

static double origin_of(const Field *field, const Neighbour *found, size_t count) {
  return field->has_shares && count > 0 ? found[0].distance : 0;
}

/* In four running sums, so that an addition need not wait for the last. */
static double sum_of(const double *x, size_t count) {
  double total[4] = {0};
  size_t k = 0;
  for (; k + 4 <= count; k += 4) {
    for (size_t j = 0; j < 4; j++) {
      total[j] += x[k + j];
    }
  }
  for (; k < count; k++) {
    total[0] += x[k];
  }
  return (total[0] + total[1]) + (total[2] + total[3]);
}

/* Writes each source's weight times its amount to `weights`, and returns their total weight. */
static double weigh_sources(const Field *field, size_t site, size_t column, const Neighbour *found,
                            size_t count, const FieldWork *work, double *weights) {
  const Decay *decay = field->decay + column;
  if (decay->mixture) {
    double sums[2 * MOST_BANDS] = {0};
    if (field->outside) {
      members_add_outside(field->members, field->outside + site * field->n_hops, field->n_hops,
                          sums);
    }
    members_mix(field->members, work->kernels, decay->mixture, found, count, field->size, sums,
                weights);
  } else {
    kernel_weights(work->kernels, decay, found, count, origin_of(field, found, count), weights);
  }
  for (size_t k = 0; k < count && field->size; k++) {
    weights[k] *= field->size[found[k].source];
  }
  const double total = sum_of(weights, count);
  for (size_t k = 0; k < count && work->w->amount; k++) {
    weights[k] *= work->w->amount[found[k].source];
  }
  return total;
}

/* The distinct rows among some neighbours, in work->rows, and each neighbour's place among them. */
static size_t list_rows(const Neighbour *found, size_t count, FieldWork *work) {
  const int *row_of = work->w->row;
  int *restrict slot = work->slot, *restrict rows = work->rows, *restrict place = work->place;
  size_t n_rows = 0;
  /* Whether a row is new is hard to predict, so it is written either way. */
  for (size_t k = 0; k < count; k++) {
    const int row = row_of[found[k].source];
    const bool is_new = slot[row] < 0;
    place[k] = slot[row] = is_new ? (int)n_rows : slot[row];
    rows[n_rows] = row;
    n_rows += is_new;
  }
  for (size_t k = 0; k < n_rows; k++) {
    slot[rows[k]] = -1;
  }
  return n_rows;
}

/* Adds the neighbours' treatment under each of `n_sums` weights, a padded count apart in
 * work->weights, to as many vectors of work->running. Sources that share one of the `n_rows` from
 * list_rows() are added up first, so that it takes one pass over the assignments. */
static void add_neighbours(size_t count, size_t n_rows, size_t n_sums, FieldWork *work) {
  const size_t step = padded_length(count);
  RowSums job = {work->rows, n_rows, work->weights, step, work->running, n_sums, NULL};
  if (n_rows < count) {
    double *restrict coef = memset(work->coef, 0, n_rows * n_sums * sizeof(double));
    const double *restrict weights = work->weights;
    for (size_t k = 0; k < count; k++) {
      for (size_t j = 0, place = (size_t)work->place[k]; j < n_sums; j++) {
        coef[place + n_rows * j] += weights[k + step * j];
      }
    }
    job.coef = coef;
    job.coef_step = n_rows;
  }
  assignments_add_several(work->w, work->kernels, job);
}

/* The total weight of a site's neighbours that are not sources. */
static double outside_weight(const Field *field, size_t site, size_t column, double origin,
                             const FieldWork *work) {
  double total = 0;
  for (size_t k = 0; k < field->n_hops && (double)(k + 1) <= field->upper[column]; k++) {
    const double count = field->outside[site * field->n_hops + k], hops = (double)(k + 1);
    if (count > 0 && hops > field->lower[column]) {
      total += count * kernel_weight(work, field->decay + column, hops, origin);
    }
  }
  return total;
}

/* What a column's weighted sum is divided by, given the sources' `total` weight. It is infinite if
 * the nearest source is too far to count in a sum. */
static double divisor_of(const Field *field, size_t site, size_t column, double total,
                         double origin, const FieldWork *work) {
  const Decay *decay = field->decay + column;
  if (!decay->share) {
    return origin > 0 ? decay->scale / kernel_weight(work, decay, origin, 0) : decay->scale;
  }
  return decay->scale * (total > 0 ? total + outside_weight(field, site, column, origin, work) : 1);
}

bool field_same_weights(const Field *field, size_t a, size_t b) {
  const Decay *x = field->decay + a, *y = field->decay + b;
  return x->shape == y->shape && x->rate == y->rate && x->alpha == y->alpha &&
         x->mixture == y->mixture && field->lower[a] == field->lower[b] &&
         field->upper[a] == field->upper[b];
}

/* One site's columns of a kernel as they are handed over. */
typedef struct {
  const Field *field;
  size_t site, count;
  const int *columns;
  FieldWork *work;
  Take take;
  void *context;
  size_t n_found;
  size_t listed_from, listed_to, n_rows; /* the neighbours that list_rows() saw last */
  double divisor;                        /* of the last column */
} Stream;

/* The neighbours from `begin` up to `end`. */
typedef struct {
  size_t begin, end;
} Span;

static Span span_of(const Stream *stream, size_t k) {
  const Neighbour *found = stream->work->search.found;
  const size_t column = column_at(stream->columns, k);
  const size_t begin = count_within(found, stream->n_found, stream->field->lower[column]);
  return (Span){
      begin, greatest(begin, count_within(found, stream->n_found, stream->field->upper[column]))};
}

static bool is_flat(const Stream *stream, size_t k) {
  return stream->field->decay[column_at(stream->columns, k)].shape == SHAPE_FLAT;
}

static bool repeats_weights(const Stream *stream, size_t k) {
  return field_same_weights(stream->field, column_at(stream->columns, k - 1),
                            column_at(stream->columns, k));
}

/* Adds the span's neighbours to work->running, and their weights to `totals`, under each of the
 * `n_sums` columns at the positions `chosen`. */
static void add_span(Stream *stream, Span span, const size_t *chosen, size_t n_sums,
                     double *totals) {
  FieldWork *work = stream->work;
  const Neighbour *found = work->search.found + span.begin;
  const size_t count = span.end - span.begin;
  if (count == 0) {
    return;
  }
  if (span.begin != stream->listed_from || span.end != stream->listed_to) {
    stream->n_rows = list_rows(found, count, work);
    stream->listed_from = span.begin;
    stream->listed_to = span.end;
  }
  for (size_t j = 0; j < n_sums; j++) {
    totals[j] += weigh_sources(stream->field, stream->site, column_at(stream->columns, chosen[j]),
                               found, count, work, work->weights + j * padded_length(count));
  }
  add_neighbours(count, stream->n_rows, n_sums, work);
}

/* `same_sum` says whether `sum` is that of the last column. */
static void hand_over(Stream *stream, size_t k, Span span, const double *sum, double total,
                      bool same_sum) {
  const Field *field = stream->field;
  const double origin =
      origin_of(field, stream->work->search.found + span.begin, span.end - span.begin);
  const double divisor =
      divisor_of(field, stream->site, column_at(stream->columns, k), total, origin, stream->work);
  stream->take(stream->context, k, same_sum && divisor == stream->divisor ? NULL : sum, divisor);
  stream->divisor = divisor;
}

/* The ring at position `first`, and those that widen it in turn. Each adds only its new sources.
 * Nothing is ever subtracted, so a ring with no treated source in it is exactly 0. Returns the next
 * position. */
static size_t stream_rings(Stream *stream, size_t first) {
  double *sum = memset(stream->work->running, 0, stream->work->w->padded * sizeof(double));
  const size_t begin = span_of(stream, first).begin;
  double total = 0;
  size_t k = first;
  for (size_t added = begin; k < stream->count && is_flat(stream, k); k++) {
    const Span span = span_of(stream, k);
    if (span.begin != begin || span.end < added) {
      break;
    }
    add_span(stream, (Span){added, span.end}, &k, 1, &total);
    hand_over(stream, k, span, sum, total, k > first && span.end == added);
    added = span.end;
  }
  return k;
}

/* The same for a few decays over the same neighbours, which share a pass over the assignments. A
 * sum adds nothing to its share. */
static size_t stream_decays(Stream *stream, size_t first) {
  const size_t n = stream->work->w->padded;
  const Span span = span_of(stream, first);
  const size_t most = least(MOST_DECAYS, MOST_WEIGHTS / padded_length(span.end - span.begin + 1));
  size_t chosen[MOST_DECAYS] = {first}, n_sums = 1, last = first + 1;
  for (; last < stream->count && !is_flat(stream, last); last++) {
    if (repeats_weights(stream, last)) {
      continue;
    }
    const Span next = span_of(stream, last);
    if (n_sums >= most || next.begin != span.begin || next.end != span.end) {
      break;
    }
    chosen[n_sums++] = last;
  }
  double totals[MOST_DECAYS] = {0};
  const double *sums = memset(stream->work->running, 0, n_sums * n * sizeof(double));
  add_span(stream, span, chosen, n_sums, totals);
  for (size_t k = first, j = 0; k < last; k++) {
    j += j + 1 < n_sums && chosen[j + 1] == k;
    hand_over(stream, k, span, sums + j * n, totals[j], k > chosen[j]);
  }
  return last;
}

void kernel_stream(const Field *field, size_t site, const int *columns, size_t count,
                   FieldWork *work, Take take, void *context) {
  const size_t n_found =
      find_counted(field, site, extent_of(field, columns, 0, count), &work->search);
  Stream stream = {field, site, count, columns, work, take, context, n_found, 0, 0, 0, 0};
  for (size_t k = 0; k < count;) {
    k = (is_flat(&stream, k) ? stream_rings : stream_decays)(&stream, k);
  }
}

void field_stream_weights(const Field *field, size_t site, size_t first, size_t last,
                          FieldWork *work, TakeWeights take, void *context) {
  double total = 0;
  const size_t n_found =
      find_counted(field, site, extent_of(field, NULL, first, last), &work->search);
  for (size_t column = first; column < last; column++) {
    const size_t begin = count_within(work->search.found, n_found, field->lower[column]);
    const Neighbour *found = work->search.found + begin;
    const size_t count = count_within(found, n_found - begin, field->upper[column]);
    if (column == first || !field_same_weights(field, column - 1, column)) {
      total = weigh_sources(field, site, column, found, count, work, work->weights);
    }
    const double divisor =
        divisor_of(field, site, column, total, origin_of(field, found, count), work);
    take(context, column, (Weights){found, work->weights, count, divisor});
  }
}
