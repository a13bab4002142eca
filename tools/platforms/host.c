/* host.h without R, so that the core can run where R is not installed. Memory is never freed. */
#include "host.h"

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

void *host_alloc(Host *host, size_t count, size_t size) {
  char *memory = calloc(count * size + 64, 1);
  (void)host;
  if (!memory) {
    host_fail("memory", "");
  }
  return memory + (64 - (uintptr_t)memory % 64);
}

void host_pause(const Host *host, double done) {
  (void)host;
  (void)done;
}

void host_fail(const char *kind, const char *detail) {
  fprintf(stderr, "%s: %s\n", kind, detail);
  exit(1);
}

/* The same stream on every platform. */
double host_uniform(void) {
  static uint64_t state = 1;
  state = state * 6364136223846793005U + 1442695040888963407U;
  return (double)(state >> 11) / 9007199254740992.0;
}

size_t host_index(size_t count) { return (size_t)(host_uniform() * (double)count); }
