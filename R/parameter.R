# What a map leaves to be estimated. Each kind's methods are in a `search-` file.

# `kind` gives its classes, and `...` any fields of its own.
#   values        candidates x parameters, with named columns
#   n_free        the number of continuous parameters that are estimated
#   domain        the least and greatest value that may be asked for off the grid
#   whole         whether only whole numbers make sense
#   per_distance  whether it is a rate, for converting a `units` object
#   unit          for labels, or NULL
#   reported      among `...`: the columns that are estimates, if the rest only name a candidate
#   sampled       among `...`: TRUE if the values are a few that stand for the confidence set
new_parameter <- function(kind, values, n_free, domain = c(0, Inf), whole = FALSE,
                          per_distance = FALSE, unit = NULL,
                          ...) {
  fields <- list(
    values = values, n_free = n_free, domain = domain, whole = whole, per_distance = per_distance,
    unit = unit, ...
  )
  new_structure("parameter", fields, variety = kind, c(
    values = is.matrix(values) && nrow(values) > 0 && length(colnames(values)) == ncol(values),
    n_free = n_free >= 0 && n_free <= NCOL(values), domain = length(domain) == 2
  ))
}

# A parameter with a row of `values` for each candidate: fixed if there is one, and otherwise
# searched over them or, if `smooth`, between them too.
grid_parameter <- function(values, smooth = FALSE, whole = FALSE, ...) {
  kind <- c(if (nrow(values) == 1) "fixed" else if (smooth) "smooth", "grid")
  new_parameter(kind, values, if (whole) 0L else sum(are_varying(values)), whole = whole, ...)
}

no_parameter <- function() grid_parameter(matrix(0, 1, 0))

# The weights of the first `n_bands` bands between `breaks`, which sum to one. The one row of
# `values` names them.
weights_parameter <- function(breaks, n_bands, unit) {
  edges <- sub(getOption("OutDec"), ".", number(breaks, 6), fixed = TRUE)
  names <- paste0(edges[seq_len(n_bands)], "-", edges[seq_len(n_bands) + 1])
  new_parameter("weights", matrix(1 / n_bands, 1, n_bands, dimnames = list(NULL, names)),
    n_free = n_bands - 1, domain = c(-Inf, Inf), breaks = breaks, support = breaks[n_bands + 1],
    distance_unit = unit
  )
}

# Every combination of several parameters' values, the last varying fastest. Its `parts` are those
# parameters, by name, and `owner` names the part behind each column.
product_parameter <- function(parameters) {
  if (length(parameters) == 1) return(parameters[[1]])
  count <- prod(vapply(parameters, function(x) nrow(x$values), 0))
  check_limit(count, "max_grid", "combinations of grid values", "Use coarser grids")
  rows <- rev(expand.grid(rev(lapply(parameters, function(x) seq_len(nrow(x$values))))))
  values <- do.call(cbind, Map(parameters, rows, names(parameters), f = function(x, at, name) {
    columns <- x$values[at, , drop = FALSE]
    labels <- paste(name, colnames(columns), sep = ".", recycle0 = TRUE)
    `colnames<-`(columns, if (ncol(columns) == 1) name else labels)
  }))
  new_parameter(c(if (nrow(values) == 1) "fixed", "joint", "grid"), values,
    n_free = sum(vapply(parameters, `[[`, 0, "n_free")),
    domain = range(vapply(parameters, `[[`, numeric(2), "domain")), parts = parameters,
    owner = rep(names(parameters), vapply(parameters, function(x) ncol(x$values), 0L)),
    reported = colnames(values)[unlist(lapply(parameters, are_reported))],
    sampled = unlist(lapply(parameters, `[[`, "sampled"))[1]
  )
}

# The answer, from new_answer(), for each of the engine's outcomes.
search_parameter <- function(parameter, engine) UseMethod("search_parameter")

# The confidence set, as confidence_set() returns it, from the answer that estimated the parameter.
parameter_set <- function(parameter, answer, level) UseMethod("parameter_set")

# The type of interval that confint() gives unless told: "inversion" or "wald".
default_interval <- function(parameter) UseMethod("default_interval")

# Points for central differences, one pair for each free direction: `theta` stacks the upper points
# on the lower ones, `width` is each pair's distance, and the columns of `directions` say how the
# parameters move with each.
difference_points <- function(parameter, theta, step) UseMethod("difference_points")

# The kind of uncertainty that an effect gets when the user has `asked` for one, or for NULL.
effect_uncertainty <- function(parameter, asked) UseMethod("effect_uncertainty")

is_estimated <- function(parameter) nrow(parameter$values) > 1 || parameter$n_free > 0

# Which columns of a grid take more than one value.
are_varying <- function(values) rowSums(t(values) != values[1, ]) > 0

are_reported <- function(parameter) {
  names <- colnames(parameter$values)
  names %in% (parameter[["reported"]] %||% names)
}

# The estimates in one row of `theta`, by name.
reported_values <- function(theta, parameter) {
  stats::setNames(as.vector(theta), colnames(theta) %||% character())[are_reported(parameter)]
}

varying_names <- function(parameter) {
  colnames(parameter$values)[are_varying(parameter$values) & are_reported(parameter)]
}

is_scalar <- function(parameter) {
  inherits(parameter, "spill_parameter_grid") && ncol(parameter$values) == 1
}

# One number, searched along a line of values.
is_line <- function(parameter) is_scalar(parameter) && is_estimated(parameter)

is_sampled <- function(parameter) isTRUE(parameter[["sampled"]])

# One parameter or none, as spill_reach() needs of a map of one shape.
suits_reach <- function(parameter) {
  inherits(parameter, "spill_parameter_grid") && ncol(parameter$values) <= 1
}

as_grid <- function(values, name) {
  matrix(sort(unique(as.double(values))), dimnames = list(NULL, name))
}

# Values of the parameter as `theta`: a matrix with a row for each point.
as_theta <- function(values, parameter) {
  if (ncol(parameter$values) == 0) return(parameter$values)
  matrix(values, ncol = ncol(parameter$values), dimnames = list(NULL, colnames(parameter$values)))
}

# The user's `at` as one row of theta.
read_theta <- function(at, parameter, space) UseMethod("read_theta", parameter)

#' @export
read_theta.spill_parameter <- function(at, parameter, space) {
  names <- colnames(parameter$values)
  if (length(names) == 0) {
    abort("argument", "This exposure mapping has no parameter, so `at` can only be \"none\".")
  }
  if (is.list(at)) at <- unlist(at)
  if (length(names) > 1 && setequal(names(at), names)) at <- at[names]
  if (is.character(at) || length(at) != length(names) || !all(names(at) %in% names)) {
    refuse_argument("at", "\"none\", or a value for ", first_few(ticked(names), 10))
  }
  at <- check_numbers(at, "at", parameter$domain[1], parameter$domain[2], whole = parameter$whole)
  as_theta(in_space_units(at, space, "at", per = parameter$per_distance), parameter)
}

# One or more points whose exposures stand in for that at `theta`, and are no dearer.
rough_theta <- function(parameter, theta) UseMethod("rough_theta")

#' @export
rough_theta.spill_parameter <- function(parameter, theta) theta

# Which row of the parameter's values `theta` is, or NA.
grid_row <- function(parameter, theta) {
  gap <- abs(t(parameter$values) - theta[1, ])
  match(0, colSums(gap > short_rounding * abs(theta[1, ])))
}

# The parameter behind one column: the whole, or one part of a joint one.
part_of <- function(parameter, name) {
  owner <- parameter[["owner"]][match(name, colnames(parameter$values))]
  if (is.null(owner)) parameter else parameter$parts[[owner]]
}

describe_theta <- function(theta, parameter) {
  names <- colnames(theta)[are_reported(parameter)]
  first_few(most = 10, vapply(names, FUN.VALUE = "", function(name) {
    describe_values(parameter, name, "=", with_unit(
      number(theta[1, name]), part_of(parameter, name)$unit
    ))
  }))
}

# "radius = 2 km". In a joint map, where a column is named for its channel, it adds "for `channel`".
describe_values <- function(parameter, name, verb, values) {
  own <- colnames(part_of(parameter, name)$values)
  if (is.null(parameter[["parts"]]) || length(own) > 1) return(paste(name, verb, values))
  paste(own, verb, values, "for", ticked(name))
}

parameter_label <- function(parameter, name = colnames(parameter$values)[1]) {
  part <- part_of(parameter, name)
  own <- if (ncol(part$values) == 1) colnames(part$values) else name
  label <- axis_label(own, part$unit %||% if (own == "radius") "units of the space")
  if (own == name) label else paste0(name, ": ", label)
}

describe_support <- function(parameter) {
  with_unit(number(parameter$support), parameter$distance_unit)
}

# What follows a map's label to say where it was taken: "a ring" + " with radius = 2 km".
estimate_phrase <- function(parameter, theta) UseMethod("estimate_phrase")

#' @export
estimate_phrase.spill_parameter <- function(parameter, theta) {
  if (ncol(theta) > 0) paste(" with", describe_theta(theta, parameter))
}

#' @export
estimate_phrase.spill_parameter_weights <- function(parameter, theta) {
  paste(" out to", describe_support(parameter))
}
