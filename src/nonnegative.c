#include "nonnegative.h"

#include "linalg.h"
#include <math.h>
#include <string.h>

/* A slope stays at 0 if freeing it would gain under this share of the largest standardized moment.
 */
#define NO_GAIN 1e-11
#define CLOSE_ENOUGH 1e-8
#define MOST_STEPS 60
#define MOST_TRIPLINGS 30

typedef struct {
  size_t n, n_free;
  const double *h;
  size_t *free; /* the slopes that are not held at 0 */
  double *factor, *solution, *gradient;
} Solver;

static Solver solver_new(Host *host, size_t n, const double *h) {
  return (Solver){n,
                  0,
                  h,
                  HOST_ARRAY(host, n, size_t),
                  HOST_ARRAY(host, n * n, double),
                  HOST_ARRAY(host, n, double),
                  HOST_ARRAY(host, n, double)};
}

/* Moves the free slopes towards their least-squares values, as far as they stay positive, and
 * holds any that reach 0. Returns whether they got there. */
static bool move_free(Solver *solver, const double *m, double *b) {
  const size_t count = solver->n_free;
  double *solution = solver->solution, share = 1;
  for (size_t j = 0; j < count; j++) {
    solution[j] = m[solver->free[j]];
    for (size_t i = 0; i < count; i++) {
      solver->factor[i + count * j] = solver->h[solver->free[i] + solver->n * solver->free[j]];
    }
  }
  cholesky(count, solver->factor);
  cholesky_solve(count, solver->factor, solution, 1, count);
  size_t blocking = count;
  for (size_t j = 0; j < count; j++) {
    const double now = b[solver->free[j]], reach = now > 0 ? now / (now - solution[j]) : 0;
    if (!(solution[j] > 0) && !(reach > share)) {
      share = reach;
      blocking = j;
    }
  }
  solver->n_free = 0;
  for (size_t j = 0; j < count; j++) {
    double *slope = b + solver->free[j];
    *slope = j == blocking ? 0 : fmax(*slope + share * (solution[j] - *slope), 0);
    solver->free[solver->n_free] = solver->free[j];
    solver->n_free += j != blocking;
  }
  return blocking == count;
}

/* out = m - h b, where `m` may be NULL for 0. */
static void find_gradient(const Solver *solver, const double *m, const double *b, double *out) {
  const size_t n = solver->n;
  for (size_t i = 0; i < n; i++) {
    out[i] = m ? m[i] : 0;
  }
  for (size_t j = 0; j < n; j++) {
    for (size_t i = 0; i < n && b[j] != 0; i++) {
      out[i] -= solver->h[i + n * j] * b[j];
    }
  }
}

static void solve(Solver *solver, const double *m, double *b) {
  const size_t n = solver->n;
  double largest = 0;
  solver->n_free = 0;
  for (size_t j = 0; j < n; j++) {
    largest = fmax(largest, m[j] * m[j] / solver->h[j + n * j]);
    solver->free[solver->n_free] = j;
    solver->n_free += b[j] > 0;
  }
  for (size_t step = 0, added = n; step < 10 * n; step++) {
    while (solver->n_free > 0 && !move_free(solver, m, b)) {
    }
    /* Only rounding can hold the slope that was just freed, and it would be freed again. */
    if (added < n && !(b[added] > 0)) {
      return;
    }
    find_gradient(solver, m, b, solver->gradient);
    double best = NO_GAIN * NO_GAIN * largest;
    added = n;
    for (size_t j = 0; j < n; j++) {
      const double pull = solver->gradient[j], gain = pull * pull / solver->h[j + n * j];
      if (b[j] == 0 && pull > 0 && gain > best) {
        best = gain;
        added = j;
      }
    }
    size_t kept = 0;
    for (size_t j = 0; j < solver->n_free; j++) {
      solver->free[kept] = solver->free[j];
      kept += b[solver->free[j]] > 0;
    }
    if (added == n) {
      return;
    }
    solver->free[kept] = added;
    solver->n_free = kept + 1;
  }
}

void nonnegative_solve(Host *host, size_t n, const double *h, const double *m, double *b) {
  Solver solver = solver_new(host, n, h);
  solve(&solver, m, b);
}

typedef struct {
  Solver solver;
  const double *centre, *d;
  double extra, radius;
  double *pull, *m, *b; /* `pull` is minus h centre */
} Push;

/* How far b(step) lies beyond the radius. It rises with the step, and nearly in a straight line. */
static double overshoot(Push *push, double step) {
  const size_t n = push->solver.n;
  for (size_t j = 0; j < n; j++) {
    push->m[j] = step * push->d[j] - push->pull[j];
  }
  solve(&push->solver, push->m, push->b);
  find_gradient(&push->solver, NULL, push->b, push->m);
  double squares = step * step * push->extra;
  for (size_t j = 0; j < n; j++) {
    squares += (push->b[j] - push->centre[j]) * (push->pull[j] - push->m[j]);
  }
  return sqrt(fmax(squares, 0)) - push->radius;
}

double nonnegative_push(Host *host, size_t n, const double *h, const double *centre,
                        const double *d, double extra, double radius, double *b) {
  Push push = {solver_new(host, n, h),
               centre,
               d,
               extra,
               radius,
               HOST_ARRAY(host, n, double),
               HOST_ARRAY(host, n, double),
               memset(b, 0, n * sizeof(double))};
  find_gradient(&push.solver, NULL, centre, push.pull);
  double speed = 0;
  for (size_t j = 0; j < n; j++) {
    speed = fmax(speed, d[j] * d[j] / h[j + n * j]);
  }
  if (!(speed + extra > 0)) {
    return INFINITY;
  }
  double low = 0, below = -radius, high = radius / sqrt(speed + extra);
  double above = overshoot(&push, high);
  for (int tries = 0; above < 0; tries++) {
    if (tries == MOST_TRIPLINGS) {
      return INFINITY;
    }
    low = high;
    below = above;
    high *= 3;
    above = overshoot(&push, high);
  }
  /* The Illinois method: false position, with an end that stays put counted for half. */
  double step = high, gap = above;
  for (int tries = 0, last = 0; tries < MOST_STEPS && fabs(gap) > CLOSE_ENOUGH * radius; tries++) {
    step = (low * above - high * below) / (above - below);
    gap = overshoot(&push, step);
    const int side = gap > 0 ? 1 : -1;
    *(gap > 0 ? &high : &low) = step;
    *(gap > 0 ? &above : &below) = gap;
    *(gap > 0 ? &below : &above) /= side == last ? 2 : 1;
    last = side;
  }
  return step;
}
