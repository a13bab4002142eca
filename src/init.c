#include "ffi.h"

#include "blas.h"
#include "threads.h"
#include <R_ext/Rdynload.h>
#include <R_ext/Visibility.h>

/* The cast goes through void (*)(void), which compilers accept as matching any function. */
#define ENTRY(name)                                                                                \
  { #name, (DL_FUNC)(void (*)(void))(name), 1 }

static const R_CallMethodDef ENTRIES[] = {ENTRY(ffi_copy),
                                          ENTRY(ffi_sample_shares),
                                          ENTRY(ffi_sample_permutations),
                                          ENTRY(ffi_pack),
                                          ENTRY(ffi_unpack),
                                          ENTRY(ffi_assignment_means),
                                          ENTRY(ffi_neighbours),
                                          ENTRY(ffi_hac),
                                          ENTRY(ffi_field_values),

                                          ENTRY(ffi_layer),
                                          ENTRY(ffi_summarize_terms),
                                          ENTRY(ffi_remove_controls),
                                          ENTRY(ffi_sum_by),
                                          ENTRY(ffi_adjust),
                                          ENTRY(ffi_criterion),
                                          ENTRY(ffi_ratio),
                                          ENTRY(ffi_whiten),
                                          ENTRY(ffi_spillover_sums),
                                          ENTRY(ffi_lots_mutual),
                                          ENTRY(ffi_lots_weights),
                                          ENTRY(ffi_cell_probabilities),
                                          ENTRY(ffi_cell_sums),
                                          ENTRY(ffi_assignment_sums),
                                          ENTRY(ffi_nearest),
                                          ENTRY(ffi_smoother),
                                          ENTRY(ffi_smooth),
                                          ENTRY(ffi_mixture_expose),
                                          ENTRY(ffi_mixture_score),
                                          ENTRY(ffi_mixture_load),
                                          ENTRY(ffi_nonnegative),

                                          {NULL, NULL, 0}};

attribute_visible void R_init_spillgmm(DllInfo *dll);

void R_init_spillgmm(DllInfo *dll) {
  R_registerRoutines(dll, NULL, ENTRIES, NULL, NULL);
  R_useDynamicSymbols(dll, FALSE);
  R_forceSymbols(dll, TRUE);
  threads_remember_process();
  blas_identify();
}
