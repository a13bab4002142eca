/* host.h, in terms of R. */
#define _DEFAULT_SOURCE /* NOLINT(bugprone-reserved-identifier): for madvise() */
#include "ffi.h"

#include <R_ext/Random.h>
#include <R_ext/Utils.h>
#include <stdint.h>
#ifdef __linux__
#include <sys/mman.h>
#endif

#define CACHE_LINE ((size_t)64)
#define LARGE_PAGE ((size_t)1 << 21)

/* The message and its class are made in R, by core_failure(). */
void host_fail(const char *kind, const char *detail) {
  SEXP package = PROTECT(Rf_mkString("spillgmm"));
  SEXP namespace = PROTECT(R_FindNamespace(package));
  SEXP r_kind = PROTECT(Rf_mkString(kind));
  SEXP r_detail = PROTECT(Rf_mkString(detail));
  SEXP call = PROTECT(Rf_lang3(Rf_install("core_failure"), r_kind, r_detail));
  Rf_eval(call, namespace);
  UNPROTECT(5);
  Rf_error("%s", detail);
}

void require(bool holds, const char *name) {
  if (!holds) {
    host_fail("corrupt", name);
  }
}

void reserve(Host *host, double bytes) {
  host->bytes_left -= bytes;
  if (!(host->bytes_left >= 0) || bytes > (double)(SIZE_MAX / 2)) {
    host_fail("memory", "");
  }
}

/* A pass streams through tens of megabytes, and with small pages much of its time goes to faults
 * and to translating addresses. */
void *prefer_large_pages(void *memory, size_t bytes) {
#ifdef MADV_HUGEPAGE
  const size_t before = (LARGE_PAGE - (uintptr_t)memory % LARGE_PAGE) % LARGE_PAGE;
  if (bytes >= before + LARGE_PAGE) {
    madvise((char *)memory + before, (bytes - before) / LARGE_PAGE * LARGE_PAGE, MADV_HUGEPAGE);
  }
#else
  (void)bytes;
#endif
  return memory;
}

void *host_alloc(Host *host, size_t count, size_t size) {
  reserve(host, (double)count * (double)size);
#ifdef __SANITIZE_ADDRESS__
  /* No slack for alignment, and too large for R's pools, so that the sanitizer sees an overrun. */
  return R_alloc(count * size + 4 * CACHE_LINE, 1) + 4 * CACHE_LINE;
#else
  char *memory = R_alloc(count * size + CACHE_LINE, 1);
  return prefer_large_pages(memory + (CACHE_LINE - (uintptr_t)memory % CACHE_LINE), count * size);
#endif
}

void host_pause(const Host *host, double done) {
  R_CheckUserInterrupt();
  if (host->on_progress) {
    SEXP share = PROTECT(Rf_ScalarReal(done));
    SEXP call = PROTECT(Rf_lang2((SEXP)host->on_progress, share));
    Rf_eval(call, R_BaseEnv);
    UNPROTECT(2);
  }
}

double host_uniform(void) { return unif_rand(); }

size_t host_index(size_t count) { return (size_t)R_unif_index((double)count); }
