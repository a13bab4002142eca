#include "neighbours.h"

#include "threads.h"
#include <math.h>
#include <stdlib.h>
#include <string.h>

#define EARTH_RADIUS_KM 6371.01
/* Below this sine, at 127 km, four terms of the series give asin() to rounding. */
#define SMALL_SINE 0.01
/* More than a tie, and than rounding on the sphere. */
#define RADIUS_SLACK 1e-6
#define FULL_BUCKET 48
#define HALF_TURN 3.14159265358979323846

static void embed(SpaceKind kind, double x, double y, double at[3]) {
  if (kind == SPACE_PLANE) {
    at[0] = x;
    at[1] = y;
    at[2] = 0;
    return;
  }
  const double lon = x * HALF_TURN / 180, lat = y * HALF_TURN / 180;
  at[0] = EARTH_RADIUS_KM * cos(lat) * cos(lon);
  at[1] = EARTH_RADIUS_KM * cos(lat) * sin(lon);
  at[2] = EARTH_RADIUS_KM * sin(lat);
}

void space_index(Host *host, Space *space, const double *coordinates) {
  Point *points = HOST_ARRAY(host, space->n_sources, Point);
  for (size_t i = 0; i < space->n_sources; i++) {
    embed(space->kind, coordinates[i], coordinates[space->n_sources + i], points[i].at);
    points[i].index = (int)i;
  }
  space->tree = kdtree_build(host, points, space->n_sources);
}

Search search_new(Host *host, size_t n_sources) {
  const Search search = {HOST_ARRAY(host, n_sources, Neighbour),
                         HOST_ARRAY(host, n_sources, Neighbour),
                         HOST_ARRAY(host, n_sources + 1, int), HOST_ARRAY(host, n_sources, bool)};
  memset(search.seen, 0, n_sources * sizeof(bool));
  return search;
}

double space_chord(const Space *space, double distance) {
  if (space->kind == SPACE_PLANE) {
    return distance;
  }
  const double half_angle = distance / (2 * EARTH_RADIUS_KM);
  return half_angle < HALF_TURN / 2 ? 2 * EARTH_RADIUS_KM * sin(half_angle) : INFINITY;
}

double space_distance(const Space *space, double squared_chord) {
  const double chord = sqrt(squared_chord);
  if (space->kind == SPACE_PLANE) {
    return chord;
  }
  /* The haversine formula. The series is much cheaper than asin(). */
  const double sine = chord / (2 * EARTH_RADIUS_KM), square = sine * sine;
  if (sine < SMALL_SINE) {
    return chord * (1 + square * (1.0 / 6 + square * (3.0 / 40 + square * (15.0 / 336))));
  }
  return 2 * EARTH_RADIUS_KM * asin(sine < 1 ? sine : 1);
}

static int compare_neighbours(const void *a, const void *b) {
  const Neighbour *x = a, *y = b;
  if (x->distance != y->distance) {
    return x->distance < y->distance ? -1 : 1;
  }
  return (x->source > y->source) - (x->source < y->source);
}

/* Points that are spread over an area have evenly spread squared distances, so dealing them into
 * as many buckets as there are points nearly sorts them. */
static void sort_nearest_first(Search *search, size_t count) {
  Neighbour *found = search->found, *dealt = search->spare;
  int *end = search->buckets;
  double farthest = 0;
  for (size_t k = 0; k < count; k++) {
    farthest = found[k].distance > farthest ? found[k].distance : farthest;
  }
  const double scale = ((double)count - 1) / (farthest * farthest);
  if (count < 2 || !isfinite(scale) || !(scale > 0)) {
    qsort(found, count, sizeof(Neighbour), compare_neighbours);
    return;
  }
  memset(end, 0, (count + 1) * sizeof(int));
  for (size_t k = 0; k < count; k++) {
    end[(size_t)(found[k].distance * found[k].distance * scale) + 1]++;
  }
  int fullest = 0;
  for (size_t bucket = 1; bucket <= count; bucket++) {
    fullest = end[bucket] > fullest ? end[bucket] : fullest;
    end[bucket] += end[bucket - 1];
  }
  if (fullest > FULL_BUCKET) {
    qsort(found, count, sizeof(Neighbour), compare_neighbours);
    return;
  }
  for (size_t k = 0; k < count; k++) {
    dealt[end[(size_t)(found[k].distance * found[k].distance * scale)]++] = found[k];
  }
  for (size_t k = 0; k < count; k++) {
    size_t at = k;
    for (; at > 0 && compare_neighbours(found + at - 1, dealt + k) > 0; at--) {
      found[at] = found[at - 1];
    }
    found[at] = dealt[k];
  }
}

static size_t find_points(const Space *space, size_t site, double radius, Neighbour *found) {
  double at[3];
  embed(space->kind, space->site_coordinates[site], space->site_coordinates[space->n_sites + site],
        at);
  const size_t count = kdtree_within(&space->tree, at, space_chord(space, radius), 0, found);
  for (size_t k = 0; k < count; k++) {
    found[k] = (Neighbour){space_distance(space, found[k].distance),
                           space->tree.points[found[k].source].index};
  }
  return count;
}

double neighbours_radius(const Space *space, size_t site, size_t count, Search *search) {
  if (count >= space->n_sources) {
    return INFINITY;
  }
  double at[3];
  embed(space->kind, space->site_coordinates[site], space->site_coordinates[space->n_sites + site],
        at);
  const double squared = kdtree_enough(&space->tree, at, count, search->found);
  return space_distance(space, squared) * (1 + RADIUS_SLACK);
}

static size_t find_in_table(const Space *space, size_t site, double radius, Neighbour *found) {
  const int row = space->site_row[site];
  size_t count = 0;
  for (int k = space->start[row]; k < space->start[row + 1] && space->distance[k] <= radius; k++) {
    found[count++] = (Neighbour){space->distance[k], space->source[k] - 1};
  }
  return count;
}

/* Breadth-first search, with the list of results as its queue. */
static size_t find_in_network(const Space *space, size_t site, double radius, Search *search) {
  Neighbour *found = search->found;
  size_t count = 0;
  found[count++] = (Neighbour){0, space->site_row[site]};
  search->seen[found[0].source] = true;
  for (size_t next = 0; next < count && found[next].distance + 1 <= radius; next++) {
    const int node = found[next].source;
    for (int k = space->start[node]; k < space->start[node + 1]; k++) {
      const int other = space->source[k] - 1;
      if (!search->seen[other]) {
        search->seen[other] = true;
        found[count++] = (Neighbour){found[next].distance + 1, other};
      }
    }
  }
  for (size_t k = 0; k < count; k++) {
    search->seen[found[k].source] = false;
  }
  return count;
}

size_t neighbours_find(const Space *space, size_t site, double radius, bool nearest_first,
                       Search *search) {
  if (space->kind == SPACE_TABLE) {
    return find_in_table(space, site, radius, search->found);
  }
  if (space->kind == SPACE_NETWORK) {
    return find_in_network(space, site, radius, search);
  }
  const size_t count = find_points(space, site, radius, search->found);
  if (nearest_first) {
    sort_nearest_first(search, count);
  }
  return count;
}

typedef struct {
  const Space *space;
  double radius;
  Search *searches;
  Census census;
  const int *start;
  int *source;
  double *distance;
} Listing;

static void count_site(void *context, size_t site, size_t thread) {
  const Listing *job = context;
  Search *search = job->searches + thread;
  const size_t count = neighbours_find(job->space, site, job->radius, false, search);
  double nearest = INFINITY, farthest = 0;
  for (size_t k = 0; k < count; k++) {
    const Neighbour found = search->found[k];
    const bool own = job->census.own && found.source == job->census.own[site];
    nearest = !own && found.distance < nearest ? found.distance : nearest;
    farthest = found.distance > farthest ? found.distance : farthest;
  }
  job->census.count[site] = (int)count;
  job->census.nearest[site] = nearest;
  job->census.farthest[site] = farthest;
}

static void list_site(void *context, size_t site, size_t thread) {
  const Listing *job = context;
  Search *search = job->searches + thread;
  const size_t count = neighbours_find(job->space, site, job->radius, true, search);
  for (size_t k = 0, at = (size_t)job->start[site]; k < count; k++, at++) {
    job->source[at] = search->found[k].source + 1;
    job->distance[at] = search->found[k].distance;
  }
}

static void visit_sites(Host *host, Step step, Listing job) {
  job.searches = HOST_ARRAY(host, host->threads, Search);
  for (size_t thread = 0; thread < host->threads; thread++) {
    job.searches[thread] = search_new(host, job.space->n_sources);
  }
  threads_run_paced(host, step, &job, job.space->n_sites);
}

void neighbours_count(Host *host, const Space *space, double radius, Census census) {
  visit_sites(host, count_site, (Listing){.space = space, .radius = radius, .census = census});
}

void neighbours_list(Host *host, const Space *space, double radius, const int *start, int *source,
                     double *distance) {
  visit_sites(host, list_site, (Listing){space, radius, NULL, {0}, start, source, distance});
}
