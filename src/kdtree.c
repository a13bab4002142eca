#include "kdtree.h"

#define LEAF ((size_t)24)
#define AREA_BINS ((size_t)64)
#define SMALLEST_AREA 1e-200

static Box bounding_box(const Point *points, size_t count) {
  Box box;
  for (size_t d = 0; d < 3; d++) {
    box.low[d] = box.high[d] = points[0].at[d];
  }
  for (size_t i = 1; i < count; i++) {
    for (size_t d = 0; d < 3; d++) {
      const double x = points[i].at[d];
      box.low[d] = x < box.low[d] ? x : box.low[d];
      box.high[d] = x > box.high[d] ? x : box.high[d];
    }
  }
  return box;
}

/* Hoare's selection, which stays linear when many points coincide. The pivot comes from a fixed
 * scrambled sequence, so that no common ordering of the data makes it quadratic. */
static void split_at_median(Point *points, size_t count, size_t axis) {
  const ptrdiff_t middle = (ptrdiff_t)(count / 2);
  ptrdiff_t left = 0, right = (ptrdiff_t)count - 1;
  for (unsigned long long state = count; left < right;) {
    state = state * 6364136223846793005ULL + 1442695040888963407ULL;
    const double pivot = points[left + (ptrdiff_t)(state >> 33) % (right - left + 1)].at[axis];
    ptrdiff_t i = left, j = right;
    while (i <= j) {
      while (points[i].at[axis] < pivot) {
        i++;
      }
      while (points[j].at[axis] > pivot) {
        j--;
      }
      if (i <= j) {
        const Point swapped = points[i];
        points[i++] = points[j];
        points[j--] = swapped;
      }
    }
    left = j < middle ? i : left;
    right = middle < i ? j : right;
  }
}

static void build_node(const Host *host, KdTree *tree, size_t node, size_t first, size_t count) {
  const Box box = tree->boxes[node] = bounding_box(tree->points + first, count);
  if (count <= LEAF) {
    return;
  }
  if (count > 100000) {
    host_pause(host, 0);
  }
  size_t widest = 0;
  for (size_t d = 1; d < 3; d++) {
    widest = box.high[d] - box.low[d] > box.high[widest] - box.low[widest] ? d : widest;
  }
  split_at_median(tree->points + first, count, widest);
  build_node(host, tree, 2 * node + 1, first, count / 2);
  build_node(host, tree, 2 * node + 2, first + count / 2, count - count / 2);
}

KdTree kdtree_build(Host *host, Point *points, size_t count) {
  size_t n_leaves = 1;
  while (divide_up(count, n_leaves) > LEAF) {
    n_leaves *= 2;
  }
  KdTree tree = {count, points, HOST_ARRAY(host, 2 * n_leaves, Box)};
  if (count > 0) {
    build_node(host, &tree, 0, 0, count);
  }
  return tree;
}

static double squared_gap(const Box *box, const double at[3]) {
  double total = 0;
  for (size_t d = 0; d < 3; d++) {
    const double above_low = at[d] > box->low[d] ? at[d] : box->low[d];
    const double gap = (above_low < box->high[d] ? above_low : box->high[d]) - at[d];
    total += gap * gap;
  }
  return total;
}

size_t kdtree_within(const KdTree *tree, const double at[3], double radius, size_t from,
                     Neighbour *found) {
  struct Visit {
    size_t node, first, count;
  } stack[64] = {{0, 0, tree->count}};
  const double limit = radius * radius, x = at[0], y = at[1], z = at[2];
  size_t depth = 1, n_found = 0;
  while (depth > 0) {
    const struct Visit visit = stack[--depth];
    const size_t end = visit.first + visit.count, half = visit.count / 2;
    if (end <= from || squared_gap(tree->boxes + visit.node, at) > limit) {
      continue;
    }
    if (visit.count > LEAF) {
      stack[depth++] = (struct Visit){2 * visit.node + 2, visit.first + half, visit.count - half};
      stack[depth++] = (struct Visit){2 * visit.node + 1, visit.first, half};
      continue;
    }
    for (size_t i = greatest(from, visit.first); i < end; i++) {
      const double *other = tree->points[i].at;
      const double dx = other[0] - x, dy = other[1] - y, dz = other[2] - z;
      const double squared = dx * dx + dy * dy + dz * dz;
      /* Every point is written, but only one within reach is counted. A branch here would be hard
       * to predict. */
      found[n_found] = (Neighbour){squared, (int)i};
      n_found += squared <= limit;
    }
  }
  return n_found;
}

/* The nearest `count` in the smallest node around the place that has so many bound the answer. That
 * bound is then narrowed by counting in bins of equal area. */
double kdtree_enough(const KdTree *tree, const double at[3], size_t count, Neighbour *scratch) {
  size_t node = 0, first = 0, size = tree->count;
  while (size > LEAF && size / 2 >= 2 * count) {
    const bool right =
        squared_gap(tree->boxes + 2 * node + 2, at) < squared_gap(tree->boxes + 2 * node + 1, at);
    node = 2 * node + 1 + right;
    first += right ? size / 2 : 0;
    size = right ? size - size / 2 : size / 2;
  }
  double high = 0;
  for (size_t i = 0; i < size; i++) {
    const double *other = tree->points[first + i].at;
    const double dx = other[0] - at[0], dy = other[1] - at[1], dz = other[2] - at[2];
    scratch[i].distance = dx * dx + dy * dy + dz * dz;
    high = scratch[i].distance > high ? scratch[i].distance : high;
  }
  for (size_t bin = 0; bin < AREA_BINS / 8 && high > SMALLEST_AREA;) {
    size_t counts[AREA_BINS + 2] = {0};
    for (size_t i = 0; i < size; i++) {
      const double share = scratch[i].distance / high;
      counts[share <= 1 ? (size_t)(int)(share * AREA_BINS) : AREA_BINS + 1]++;
    }
    bin = 0;
    for (size_t held = counts[0]; held < count && bin < AREA_BINS; held += counts[bin]) {
      bin++;
    }
    high *= (double)(bin + 1) / AREA_BINS;
  }
  return high;
}
