# A dictionary is the user's moments, bound to a hypothesis.

# Moment j pairs design function psi_of[j] with transform weight_of[j] of the outcome.
#   label              for the summary
#   functions          a list from new_design_functions(), whose columns are numbered in turn
#   transforms         a list of functions of the outcome; NULL for the outcome itself
#   psi_of, weight_of  [moments]; by default, every pair
#   reach, keys        as in new_map()
#   sizes              those of the nested dictionaries in a sieve, or NULL
new_dictionary <- function(label, functions, transforms = NULL, psi_of = NULL, weight_of = NULL,
                           reach = 0, keys = list(), sizes = NULL, variety = NULL) {
  n_psi <- sum(vapply(functions, `[[`, 0, "count"))
  n_transforms <- max(1, length(transforms))
  check_moment_count(if (is.null(psi_of)) n_psi * n_transforms else length(psi_of))
  psi_of <- psi_of %||% rep(seq_len(n_psi), n_transforms)
  weight_of <- weight_of %||% rep(seq_len(n_transforms), each = n_psi)
  fields <- list(
    label = label, functions = functions, transforms = transforms, psi_of = psi_of,
    weight_of = weight_of, reach = reach, keys = keys, sizes = sizes
  )
  new_structure("dictionary", fields, variety = variety, c(
    functions = all_inherit(functions, "spill_functions"), psi_of = all(psi_of <= n_psi),
    weight_of = length(weight_of) == length(psi_of) && all(weight_of <= n_transforms)
  ))
}

# `count` design functions that make one field. They are built on the map of the hypothesis's
# `variable`, by name, and `...` holds what their `kind` needs.
new_design_functions <- function(kind, variable, count, ...) {
  fields <- list(variable = variable, count = count, ...)
  new_structure("functions", fields, c(count = count >= 1), kind)
}

# Returns the dictionary.
bind_moments <- function(moments, hypothesis) UseMethod("bind_moments")

psi_field <- function(functions, map, sites) UseMethod("psi_field")

# What the C core needs to test the rows of `theta`: `psi`, and the `theta` at which to build the
# exposure, with the `column` of each point among them.
moment_plan <- function(dictionary, hypothesis, theta, sites) UseMethod("moment_plan")

#' @export
moment_plan.spill_dictionary <- function(dictionary, hypothesis, theta, sites) {
  fields <- remember(sites, dictionary$functions, lapply(dictionary$functions, function(functions) {
    psi_field(functions, hypothesis$variables[[functions$variable]]$map, sites)
  }))
  list(
    psi = list(kind = "fields", fields = fields), theta = theta,
    column = seq_len(nrow(theta) %||% 1)
  )
}

n_moments <- function(dictionary) length(dictionary$psi_of)

check_moment_count <- function(count) {
  if (count > most_moments) {
    abort(
      "limit", "This job has ", big(count), " moments, and the limit is ", most_moments,
      ". Use fewer bands or transforms."
    )
  }
}

transform_outcome <- function(dictionary, y) {
  if (is.null(dictionary$transforms)) return(matrix(y))
  vapply(dictionary$transforms, FUN.VALUE = y, USE.NAMES = FALSE, function(transform) {
    values <- with_context(transform(y), "user", "A transform in `outcome` failed")
    valid <- holds_numbers(values) && length(values) == length(y)
    if (!valid || !isTRUE(all(abs(values) < 1e60))) {
      abort("user", "Each transform in `outcome` must return a finite number for every unit.")
    }
    as.double(values)
  })
}
