#include "ffi.h"

#include "hac.h"
#include <limits.h>

static void read_rows(Host *host, SEXP list, Space *space) {
  const size_t n_pairs = length_of(list, "source");
  space->source = read_integers(list, "source", n_pairs, 1, space->n_sources);
  space->start = read_starts(list, "start", n_pairs);
  const size_t n_rows = length_of(list, "start") - 1;
  space->site_row = read_indices(host, list, "at", space->n_sites, 1, n_rows);
  if (space->kind == SPACE_NETWORK) {
    require(n_rows == space->n_sources, "start");
    return;
  }
  space->distance = read_doubles(list, "distance", n_pairs);
  for (size_t row = 0; row < n_rows; row++) {
    require((size_t)(space->start[row + 1] - space->start[row]) <= space->n_sources, "start");
  }
}

Space read_space(Host *host, SEXP list, size_t n_sources, size_t n_sites) {
  static const char *const kinds[] = {"plane", "sphere", "table", "network", NULL};
  Space space = {.kind = (SpaceKind)read_choice(list, "kind", kinds),
                 .n_sources = n_sources,
                 .n_sites = n_sites};
  if (space.kind == SPACE_TABLE || space.kind == SPACE_NETWORK) {
    read_rows(host, list, &space);
    return space;
  }
  space.site_coordinates = read_finite(list, "at", 2 * n_sites);
  space_index(host, &space, read_finite(list, "coordinates", 2 * n_sources));
  return space;
}

Space read_sized_space(Host *host, SEXP args) {
  return read_space(host, read_list(args, "space"), read_count(args, "n_sources"),
                    read_count(args, "n_sites"));
}

/* A census of the sources within `radius` of each site and, up to `most` pairs, their table. */
SEXP ffi_neighbours(SEXP args) {
  Host host = read_host(args);
  const Space space = read_sized_space(&host, args);
  const double radius = read_number(args, "radius"), most = read_number(args, "most");
  SEXP out = PROTECT(Rf_mkNamed(
      VECSXP, (const char *[]){"count", "nearest", "farthest", "start", "source", "distance", ""}));
  int *count = new_integers(&host, out, "count", space.n_sites);
  Census census = {.count = count};
  if (has(args, "own")) {
    census.own = read_indices(&host, args, "own", space.n_sites, 0, space.n_sources);
  }
  census.nearest = new_doubles(&host, out, "nearest", space.n_sites, 1);
  census.farthest = new_doubles(&host, out, "farthest", space.n_sites, 1);
  neighbours_count(&host, &space, radius, census);
  double total = 0;
  for (size_t site = 0; site < space.n_sites; site++) {
    total += count[site];
  }
  if (total <= most && total <= INT_MAX) {
    int *start = new_integers(&host, out, "start", space.n_sites + 1);
    for (size_t site = 0; site < space.n_sites; site++) {
      start[site + 1] = start[site] + count[site];
    }
    int *source = new_integers(&host, out, "source", (size_t)total);
    double *distance = new_doubles(&host, out, "distance", (size_t)total, 1);
    neighbours_list(&host, &space, radius, start, source, distance);
  }
  UNPROTECT(1);
  return out;
}

SEXP ffi_hac(SEXP args) {
  static const char *const kernels[] = {"uniform", "bartlett", "askey", NULL};
  Host host = read_host(args);
  const Space space = read_sized_space(&host, args);
  const size_t n_sites = space.n_sites, width = read_count(args, "width");
  if (space.site_row) {
    read_integers(read_list(args, "space"), "at", n_sites, 1, space.n_sources);
  } else {
    require(n_sites == space.n_sources, "coordinates");
  }
  const Hac hac = {&space,
                   (HacKernel)read_choice(args, "kernel", kernels),
                   read_number(args, "cutoff"),
                   read_number(args, "reach"),
                   has(args, "cluster") ? read_integers(args, "cluster", n_sites, 1, INT_MAX)
                                        : NULL,
                   read_doubles(args, "scores", ANY_LENGTH),
                   width,
                   columns_of(args, "scores", n_sites * width)};
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, (const char *[]){"sums", "pairs", ""}));
  double *sums = new_doubles(&host, out, "sums", width * width, hac.n_groups);
  double *pairs = new_doubles(&host, out, "pairs", 1, 1);
  *pairs = hac_sum(&host, &hac, sums);
  UNPROTECT(1);
  return out;
}
