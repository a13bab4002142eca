/* Compiles kernels_body.h once for any processor and, on x86-64, once more for AVX2 with FMA. */
#include "kernels.h"

#include <stdint.h>
#include <string.h>

/* Each nibble as four doubles, lowest bit first. */
static const double NIBBLES[16][4] = {{0, 0, 0, 0}, {1, 0, 0, 0}, {0, 1, 0, 0}, {1, 1, 0, 0},
                                      {0, 0, 1, 0}, {1, 0, 1, 0}, {0, 1, 1, 0}, {1, 1, 1, 0},
                                      {0, 0, 0, 1}, {1, 0, 0, 1}, {0, 1, 0, 1}, {1, 1, 0, 1},
                                      {0, 0, 1, 1}, {1, 0, 1, 1}, {0, 1, 1, 1}, {1, 1, 1, 1}};

/* Small arrays of accumulators stay in registers only if their loops are unrolled. Given a count,
 * clang would unroll them before it knows their length. */
#if defined(__clang__)
#define UNROLL _Pragma("clang loop unroll(full)")
#elif defined(__GNUC__) && __GNUC__ >= 8
#define UNROLL _Pragma("GCC unroll 8")
#else
#define UNROLL
#endif

#define NAME(name) name##_portable
#define TARGET
/* arm64 has 32 registers of two doubles. clang keeps a vector of four in a pair of them, which
 * doubles the sums that a loop holds. gcc would keep it on the stack. */
#if defined(__aarch64__) && defined(__clang__)
#define LANES ((size_t)4)
#else
#define LANES ((size_t)2)
#endif
#include "kernels_body.h"
#undef NAME
#undef TARGET
#undef LANES

/* gcc on Windows spills AVX registers as if the stack were aligned for them, and it is not. These
 * three instructions would then fault, so assembler macros replace each by its unaligned form. */
#if defined(__x86_64__) && defined(_WIN32) && !defined(__clang__)
__asm__(".macro vmovapd operands:vararg\n vmovupd \\operands\n .endm\n"
        ".macro vmovaps operands:vararg\n vmovups \\operands\n .endm\n"
        ".macro vmovdqa operands:vararg\n vmovdqu \\operands\n .endm");
#endif

#ifdef __x86_64__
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
