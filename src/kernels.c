/* Compiles kernels_body.h once for any processor and, on x86-64, for AVX2 and AVX-512 too. */
#include "kernels.h"

#include <stdint.h>
#include <string.h>

/* Each byte as eight doubles, lowest bit first. */
#define DIGITS(x)                                                                                  \
  {                                                                                                \
    (x) & 1, (x) >> 1 & 1, (x) >> 2 & 1, (x) >> 3 & 1, (x) >> 4 & 1, (x) >> 5 & 1, (x) >> 6 & 1,   \
        (x) >> 7                                                                                   \
  }
#define FOUR(x) DIGITS(x), DIGITS((x) + 1), DIGITS((x) + 2), DIGITS((x) + 3)
#define SIXTEEN(x) FOUR(x), FOUR((x) + 4), FOUR((x) + 8), FOUR((x) + 12)
#define SIXTY_FOUR(x) SIXTEEN(x), SIXTEEN((x) + 16), SIXTEEN((x) + 32), SIXTEEN((x) + 48)
static const double BYTES[256][8] __attribute__((aligned(64))) = {SIXTY_FOUR(0), SIXTY_FOUR(64),
                                                                  SIXTY_FOUR(128), SIXTY_FOUR(192)};

/* The coefficients of exp(r), from that of r^13 down. */
static const double INVERSE_FACTORIALS[] = {1.0 / 6227020800,
                                            1.0 / 479001600,
                                            1.0 / 39916800,
                                            1.0 / 3628800,
                                            1.0 / 362880,
                                            1.0 / 40320,
                                            1.0 / 5040,
                                            1.0 / 720,
                                            1.0 / 120,
                                            1.0 / 24,
                                            1.0 / 6,
                                            1.0 / 2,
                                            1,
                                            1};

#define INLINE static inline TARGET __attribute__((always_inline))
#define AT(address) (*(REALS *)(address))
#define FROM(address) (*(const REALS *)(address))

/* Sets a register `to`, whose Type has LANES entries, from one with another type of entry. */
#if defined(__clang__) || __GNUC__ >= 9
#define CONVERT(to, from, Type, Entry) (to) = __builtin_convertvector(from, Type)
#else
#define CONVERT(to, from, Type, Entry)                                                             \
  EACH (lane, LANES)                                                                               \
  (to)[lane] = (Entry)(from)[lane]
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
#undef NAME
#undef TARGET
#undef LANES
#endif

/* Windows would need more of the macros above. */
#if defined(__x86_64__) && !defined(_WIN32)
#define HAVE_AVX512_KERNELS
#define NAME(name) name##_avx512
#define TARGET __attribute__((target("avx512f,avx512dq,fma")))
#define LANES ((size_t)8)
#include "kernels_body.h"
#endif

const Kernels *kernels_choose(Simd most) {
#ifdef HAVE_AVX512_KERNELS
  if (most == SIMD_WIDEST && __builtin_cpu_supports("avx512f") &&
      __builtin_cpu_supports("avx512dq")) {
    return &kernels_avx512;
  }
#endif
#ifdef HAVE_AVX2_KERNELS
  if (most != SIMD_PORTABLE && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    return &kernels_avx2;
  }
#else
  (void)most;
#endif
  return &kernels_portable;
}
