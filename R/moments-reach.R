# The design functions of spill_reach(). Each is some map's exposure at some value.

# The exposure itself, at up to 16 grid values that thin out along the grid.
spillover_dictionary <- function(parameter) {
  n <- nrow(parameter$values)
  rows <- if (n <= 16) seq_len(n) else unique(round(n^(0:15 / 15)))
  theta <- parameter$values[rows, , drop = FALSE]
  functions <- new_design_functions("values", ".exposure", length(rows), theta = theta)
  new_dictionary("the exposure along its grid", list(functions))
}

# The exposure 1, 2, 4, ... steps to either side, and at the grid's ends.
partner_dictionary <- function(parameter) {
  grid <- as.vector(parameter$values)
  between <- c(grid, grid[-1] - diff(grid) / 2)
  count <- max(1, lengths(lapply(between, partners_of, grid)))
  functions <- new_design_functions("partners", ".exposure", count, grid = grid)
  new_dictionary("other grid values", list(functions), variety = "partners")
}

partners_of <- function(value, grid) {
  near <- values_at_offsets(value, grid, doubling_offsets(length(grid)))
  setdiff(c(near, range(grid)), c(NA, value))
}

#' @export
moment_plan.spill_dictionary_partners <- function(dictionary, hypothesis, theta, sites) {
  if (ncol(theta) == 0) {
    return(list(psi = list(kind = "partners", partners = 0L), theta = theta, column = 1L))
  }
  functions <- dictionary$functions[[1]]
  partners <- vapply(theta[, 1], FUN.VALUE = numeric(functions$count), function(value) {
    partners_of(value, functions$grid)[seq_len(functions$count)]
  })
  partner_plan(theta, partners, hypothesis$parameter)
}

# Other maps, by name, at all their grid values.
rival_dictionary <- function(maps) {
  functions <- lapply(unname(maps), function(map) {
    new_design_functions("rival", ".exposure", nrow(map$parameter$values), map = map)
  })
  new_dictionary(first_few(names(maps), last = "or"), functions,
    reach = max(vapply(maps, `[[`, 0, "reach")), keys = keys_of(maps)
  )
}

#' @export
psi_field.spill_functions_rival <- function(functions, map, sites) {
  without_level(exposure_field(functions$map, functions$map$parameter$values, sites))
}
