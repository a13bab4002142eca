/* Compiles kernels_body.h once for any processor and, on x86-64, once more for AVX2 with FMA. */
#include "kernels.h"

#include <stdint.h>
#include <string.h>

/* Each nibble as four doubles, lowest bit first. */
static const double NIBBLES[16][4] = {{0, 0, 0, 0}, {1, 0, 0, 0}, {0, 1, 0, 0}, {1, 1, 0, 0},
                                      {0, 0, 1, 0}, {1, 0, 1, 0}, {0, 1, 1, 0}, {1, 1, 1, 0},
                                      {0, 0, 0, 1}, {1, 0, 0, 1}, {0, 1, 0, 1}, {1, 1, 0, 1},
                                      {0, 0, 1, 1}, {1, 0, 1, 1}, {0, 1, 1, 1}, {1, 1, 1, 1}};

/* Small arrays of accumulators stay in registers only if their loops are unrolled. */
#if defined(__clang__)
#define UNROLL _Pragma("unroll 8")
#elif defined(__GNUC__) && __GNUC__ >= 8
#define UNROLL _Pragma("GCC unroll 8")
#else
#define UNROLL
#endif

#define NAME(name) name##_portable
#define TARGET
#define LANES ((size_t)2)
#include "kernels_body.h"
#undef NAME
#undef TARGET
#undef LANES

/* MinGW does not align the stack for AVX registers, so Windows takes the portable kernels. */
#if defined(__x86_64__) && !defined(_WIN32)
#define HAVE_AVX2_KERNELS
#define NAME(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#define LANES ((size_t)4)
#include "kernels_body.h"
#endif

const Kernels *kernels_choose(bool simd) {
#ifdef HAVE_AVX2_KERNELS
  if (simd && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    return &kernels_avx2;
  }
#else
  (void)simd;
#endif
  return &kernels_portable;
}
