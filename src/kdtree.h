/* A k-d tree for finding the points within a distance of a place. */
#ifndef SPILLGMM_KDTREE_H
#define SPILLGMM_KDTREE_H

#include "host.h"

typedef struct {
  double distance;
  int source;
} Neighbour;

/* A plane leaves the third coordinate at 0; a sphere is embedded in three dimensions. */
typedef struct {
  double at[3];
  int index;
} Point;

typedef struct {
  double low[3], high[3];
} Box;

typedef struct {
  size_t count;
  Point *points; /* in the tree's order */
  Box *boxes;    /* node k has children 2k + 1 and 2k + 2 */
} KdTree;

/* Reorders `points`, which the tree keeps. Main thread only. */
KdTree kdtree_build(Host *host, Point *points, size_t count);

/* Writes the position in the tree and the squared distance of each point within `radius`, leaving
 * out positions before `from`, and returns their number. `found` holds tree->count. Thread-safe. */
size_t kdtree_within(const KdTree *tree, const double at[3], double radius, size_t from,
                     Neighbour *found);

/* A squared distance within which there are `count` points, which must be fewer than all, and few
 * more. `scratch` holds tree->count. Thread-safe. */
double kdtree_enough(const KdTree *tree, const double at[3], size_t count, Neighbour *scratch);

#endif
