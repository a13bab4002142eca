# Stage 1's tests, and the answers that they give.

# A fit holds an answer, from a test, to each of these questions:
#   spillovers  does the assignment move the outcome beyond own treatment and `given`?
#   untreated   the same among those units, and among the `treated`. Only from spill_reach(), and
#               only if there are such units
#   parameter   which values of the parameter fit?
#   map         does the map fit at its best value?
#   rivals      does another map fit better? Only from spill_reach(), and optional

# A test pairs design functions with a statistic.
#   dictionary  see new_dictionary()
#   statistic   see new_statistic()
#   projection  the user's choice
#   covariance  the user's choice, bound
#   adjust      whether the outcome is first regressed on the controls and the variables
new_test <- function(dictionary, statistic, projection, covariance, adjust) {
  fields <- list(
    dictionary = dictionary, statistic = statistic, projection = projection,
    covariance = covariance, adjust = adjust
  )
  new_structure("test", fields, c(
    dictionary = inherits(dictionary, "spill_dictionary"),
    statistic = inherits(statistic, "spill_statistic"),
    projection = inherits(projection, "spill_projection"),
    covariance = inherits(covariance, "spill_cov"), adjust = is.logical(adjust)
  ))
}

# A statistic is known by its methods for the generics below. `label` names it on an axis.
new_statistic <- function(kind, label, ...) {
  new_structure("statistic", list(label = label, ...), variety = kind)
}

# The test for each question, by name. `settings` holds the `projection`, the bound `covariance`,
# the `method`, its `weighting`, and `adjust`.
choose_tests <- function(moments, hypothesis, settings) UseMethod("choose_tests")

test_with <- function(dictionary, statistic, settings) {
  new_test(dictionary, statistic, settings$projection, settings$covariance, settings$adjust)
}

# What a test found for one outcome.
#   test       the test
#   parameter  as the search left it; NULL if the searched variables were left out
#   path       a row of results for each row of the parameter's values
#   theta      the estimate, as one row
#   result     the row of results there
#   weight     moments x moments, if it was fixed during the search
#   linear     from linearize(), if the search made it
#   by_assignment  [assignments] the statistic, if it was kept
new_answer <- function(test, parameter, path, theta, result, weight = NULL, linear = NULL,
                       by_assignment = NULL) {
  rownames(result) <- NULL
  fields <- list(
    test = test, parameter = parameter, path = path, theta = theta, result = result,
    weight = weight, linear = linear, by_assignment = by_assignment
  )
  new_structure("answer", fields, c(
    test = inherits(test, "spill_test"), path = NROW(path) == (nrow(parameter$values) %||% 1),
    theta = identical(colnames(theta), colnames(parameter$values)), result = NROW(result) == 1
  ))
}

is_accepted <- function(p_value, level) is.na(p_value) | p_value > 1 - level + short_rounding

check_level_draws <- function(study, test, level) {
  # A joint test makes a Bonferroni correction over its channels.
  shares <- max(1, length(Filter(is_estimated, test$statistic[["grids"]])))
  needed <- ceiling(shares / (1 - check_level(level)) - 1 - tie_tolerance)
  draws <- study$assignments$count - 1
  if (by_randomization(test$covariance) && !study$enumerated && draws < needed) {
    abort(
      "draws", "A `level` of ", level, " needs at least ", big(needed),
      " draws, and the study has ", draws, ". Raise `draws` in `spill_study()`."
    )
  }
}

check_enough_draws <- function(hypothesis, test) {
  study <- hypothesis$study
  basis <- projection_plan(test$projection, length(hypothesis$variables), n_own(hypothesis))
  count <- n_moments(test$dictionary)
  needed <- max(ncol(basis$powers) + count, if (by_randomization(test$covariance)) 19)
  if (!study$enumerated && study$assignments$count - 1 < needed) {
    abort(
      "draws", "The study has ", counted(study$assignments$count - 1, "draw"), ", but a 5% test ",
      "of ", counted(count, "moment"), " needs at least ", needed, ". Raise `draws`."
    )
  }
}
