/* The eigenvalues of a small symmetric matrix. LAPACK would make a source install on a Mac need
 * the Fortran libraries, and OpenBLAS would wake threads that spin on the cores that a pass needs.
 */
#ifndef SPILLGMM_EIGEN_H
#define SPILLGMM_EIGEN_H

#include <stdbool.h>
#include <stddef.h>

/* Replaces a symmetric matrix, given by its lower triangle, by its eigenvectors, with `values`
 * ascending. `work` holds n(n + 3). Returns false if it does not converge. Thread-safe. */
bool symmetric_eigen(size_t n, double *matrix, double *values, double *work);

#endif
