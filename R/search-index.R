# The search for an index's weights. The criterion is the same for any multiple of them, so the
# search runs over directions and the weights are made to sum to one last.

# The bands as the search sees them: those that vary, each in units of its own spread.
index_view <- function(engine) {
  sites <- engine$sites
  n_bands <- ncol(engine$map$grid)
  bands <- summarize_field(dense_field(annuli(engine$map, sites)[seq_len(n_bands)]), sites)
  surprise <- bands$observed - bands$expected
  spread <- sqrt(colMeans(surprise^2))
  live <- which(spread > 1e-10 * sqrt(colMeans(bands$observed^2)))
  list(
    live = live, spread = spread[live],
    surprise = t(t(surprise[sites$of_unit, live, drop = FALSE]) / spread[live]),
    theta = function(directions) {
      weights <- matrix(0, n_bands, NCOL(directions))
      weights[live, ] <- directions / spread[live]
      as_theta(t(weights), engine$map)
    }
  )
}

# Directions to try: the regression on the bands, `hint`, and simple shapes. None has an exact 0,
# at which the indicator of a nonzero exposure would jump.
starting_directions <- function(engine, view, hint) {
  n <- length(view$live)
  controls <- engine$controls %||% new_controls(engine$frame, engine$frame$x)
  y <- remove_controls(controls, matrix(engine$frame$y))
  x <- remove_controls(controls, view$surprise)
  gram <- crossprod(x)
  regression <- solve(gram + diag(1e-6 * mean(diag(gram)) + 1e-300, n), crossprod(x, y))
  nested <- outer(seq_len(n), seq_len(n), `<=`) * view$spread
  hinted <- if (!is.null(hint)) c(hint, numeric(max(view$live)))[view$live] * view$spread
  starts <- cbind(regression, hinted, nested, diag(n)[, -1], (-1)^seq_len(n))
  starts <- t(t(starts) / pmax(sqrt(colSums(starts^2)), 1e-300))
  starts + 1e-3 * (starts == 0)
}

# Minimizes m' W m near a direction, W being `weight` or, if that is NULL, each point's own. It is
# BFGS from the Gauss-Newton curvature, and each pass evaluates a point with its differences.
descend <- function(engine, view, direction, weight = NULL, most_steps = 60) {
  n_free <- length(direction) - 1
  small <- 1e-6
  probe <- function(at) {
    pass <- evaluate(engine, view$theta(cbind(at, at + small * chart)), rank = FALSE)
    loss <- if (is.null(weight)) pass$statistic else weighted_squares(pass, weight)
    loss[pass$df == 0 & !pass$exact] <- Inf
    list(at = at, loss = loss[1], gradient = (loss[-1] - loss[1]) / small, pass = pass)
  }
  here <- NULL
  for (step in seq_len(most_steps)) {
    # A chart distorts directions far from its centre, so a long walk takes a new one.
    if (is.null(here) || sum(here$at^2) > 2) {
      centre <- (here$at %||% direction) / sqrt(sum((here$at %||% direction)^2))
      chart <- qr.Q(qr(centre), complete = TRUE)[, -1, drop = FALSE]
      here <- probe(centre)
      jacobian <- (here$pass$moments[, -1, drop = FALSE] - here$pass$moments[, 1]) / small
      own_weight <- weight %||% moment_spread(engine$covariance, pass_point(here$pass, 1))$weight
      curvature <- 2 * sandwich(t(jacobian), own_weight)
      curvature <- curvature + diag(1e-6 * mean(diag(curvature)) + 1e-8, n_free)
      longest <- 0.5
    }
    if (!all(is.finite(here$gradient))) break
    move <- -as.vector(map_eigenvalues(curvature, inverse_or_zero) %*% here$gradient)
    move <- move * min(1, longest / sqrt(sum(move^2)), na.rm = TRUE)
    if (-sum(move * here$gradient) < 1e-3) break
    there <- probe(here$at + as.vector(chart %*% move))
    curvature <- update_curvature(curvature, move, there$gradient - here$gradient)
    improved <- there$loss < here$loss
    longest <- if (improved) min(0.5, 3 * longest) else sqrt(sum(move^2)) / 3
    if (improved) here <- there
  }
  here
}

# Powell's damping keeps the curvature positive where the criterion is not convex.
update_curvature <- function(curvature, move, change) {
  if (!all(is.finite(change))) return(curvature)
  expected <- as.vector(curvature %*% move)
  along <- sum(move * expected)
  if (sum(move * change) < 0.2 * along) {
    share <- 0.8 * along / (along - sum(move * change))
    change <- share * change + (1 - share) * expected
  }
  curvature - tcrossprod(expected) / along + tcrossprod(change) / sum(move * change)
}

best_direction <- function(engine, view, hint) {
  # Other projections are slower and less smooth, so they only finish the search.
  smooth <- engine
  smooth$projection <- projection_poly(engine$projection$degree %||% 2)
  starts <- starting_directions(engine, view, hint)
  screened <- evaluate(smooth, view$theta(starts), rank = FALSE)
  if (all(screened$df == 0 & !screened$exact)) refuse_untestable(engine)
  best <- NULL
  for (start in unique(c(1, utils::head(order(screened$statistic), 3)))) {
    # A start next to a minimum already found would only find it again.
    known <- !is.null(best) && screened$statistic[start] > best$loss &&
      abs(sum(starts[, start] * best$at)) > 0.9 * sqrt(sum(best$at^2))
    if (known) next
    found <- descend(smooth, view, starts[, start])
    if (is.null(best) || found$loss < best$loss) best <- found
  }
  if (engine$projection$kind == "poly") best else descend(engine, view, best$at, most_steps = 3)
}

# Moments can shrink without fitting, so the paper's two steps search locally from the default.
two_steps <- function(engine, view, found) {
  variances <- diag(as_square(found$pass$sigma[, 1]))
  pilot <- descend(engine, view, found$at, diag(1 / mean(abs(variances)), length(variances)))
  weight <- moment_spread(engine$covariance, pass_point(pilot$pass, 1))$weight
  list(at = descend(engine, view, found$at, weight)$at, weight = weight)
}

# `hint` holds weights to start from, such as those of a narrower support.
search_index <- function(engine, hint = NULL) {
  map <- engine$map
  view <- index_view(engine)
  found <- list(theta = map$grid)
  if (length(view$live) == 1) found$theta <- view$theta(view$spread)
  if (length(view$live) > 1) {
    best <- quietly(best_direction(engine, view, hint))
    if (engine$method == "twostep") best <- quietly(two_steps(engine, view, best))
    weights <- view$theta(best$at)
    found <- list(theta = weights / sum(weights), weight = best$weight)
    found$linear <- linearize(c(found, list(problem = engine)), engine = engine)
  }
  test <- pass_tests(evaluate(engine, found$theta), engine)
  c(found, list(path = test, test = test, n_free = max(length(view$live) - 1, 0)))
}

warn_about_weights <- function(theta) {
  if (any(theta == 0)) {
    warn(
      "index", "Nobody's exposure varies in the band ", first_few(colnames(theta)[theta == 0]),
      ", so it has no weight. Merge it with a neighbour in `breaks`."
    )
  }
  if (sum(abs(theta)) > 10) {
    warn(
      "index", "The weights nearly cancel, so making them sum to one inflates them. Read their ",
      "shape and the policy effects, not their size or the slope."
    )
  }
}
