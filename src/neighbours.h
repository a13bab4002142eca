/* Which sources lie within a distance of a site. A site is a place with one or more units. */
#ifndef SPILLGMM_NEIGHBOURS_H
#define SPILLGMM_NEIGHBOURS_H

#include "kdtree.h"

typedef enum { SPACE_PLANE, SPACE_SPHERE, SPACE_TABLE, SPACE_NETWORK } SpaceKind;

typedef struct {
  SpaceKind kind;
  size_t n_sources, n_sites;
  /* A plane or a sphere. */
  KdTree tree;
  const double *site_coordinates; /* n_sites x 2 */
  /* A table or a network: row r lists the sources from start[r] up to start[r + 1], counted from 1,
   * and a table lists them nearest first. */
  const int *site_row, *start, *source;
  const double *distance;
} Space;

/* One thread's scratch space. */
typedef struct {
  Neighbour *found, *spare;
  int *buckets;
  bool *seen;
} Search;

/* Indexes n x 2 coordinates: longitude and latitude on a sphere. Main thread only. */
void space_index(Host *host, Space *space, const double *coordinates);
Search search_new(Host *host, size_t n_sources);

/* The straight-line radius that holds the points within `distance`, and the distance along the
 * surface for a squared straight-line one. */
double space_chord(const Space *space, double distance);
double space_distance(const Space *space, double squared_chord);

/* Writes the sources within `radius` of a site to search->found and returns their number.
 * Thread-safe. */
size_t neighbours_find(const Space *space, size_t site, double radius, bool nearest_first,
                       Search *search);

/* A radius on a plane or a sphere that holds `count` sources, and few more. It is infinite if there
 * are not so many. Thread-safe. */
double neighbours_radius(const Space *space, size_t site, size_t count, Search *search);

/* By site. `nearest` leaves out the site's own source, and is infinite if nobody else is found. */
typedef struct {
  const int *own; /* or NULL */
  int *count;
  double *nearest, *farthest;
} Census;

/* Counts the neighbours of every site, and lists them as a table does. Main thread only. */
void neighbours_count(Host *host, const Space *space, double radius, Census census);
void neighbours_list(Host *host, const Space *space, double radius, const int *start, int *source,
                     double *distance);

#endif
