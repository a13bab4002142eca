# A hypothesis says that the assignment moves the outcome only through its variables, at some value
# of its parameter. The estimator sees the user's maps through it alone.

# A variable is a map that plays a part in a hypothesis.
#   role  "own" for own treatment, "given" for a fixed map, "searched" for one that is tested
#   map   see new_map(), which says the arm and period that it reads
new_variable <- function(role, map) {
  new_structure("variable", list(role = role, map = map), c(
    role = role %in% c("own", "given", "searched"), map = inherits(map, "spill_map"),
    map = role == "searched" || !is_estimated(map$parameter)
  ))
}

own_variable <- function(layer = 1L) {
  new_variable("own", new_map("own", "own treatment", no_parameter(), reads = list(layer = layer)))
}

#' @export
exposure_field.spill_map_own <- function(map, theta, sites) {
  list(kind = "own", own = or_zero(in_layer(sites$own, map, sites$study)))
}

# The fields of a hypothesis:
#   study      see spill_study()
#   units      see read_units()
#   sample     see read_sample()
#   variables  named as their terms are in Stage 2: own treatment, then the given, then the searched
#   parameter  those of the searched variables, side by side; one that they share appears once
#   alongside  by name, the maps of arms that cannot be frozen, with their grids. Each is among the
#              given variables too, at the value that fit_alongside() chooses
new_hypothesis <- function(study, units, sample, variables, alongside = NULL) {
  roles <- vapply(variables, `[[`, "", "role")
  maps <- lapply(variables[roles == "searched"], `[[`, "map")
  owners <- owners_of(maps)
  searched <- stats::setNames(lapply(maps, `[[`, "parameter"), owners)[!duplicated(owners)]
  fields <- list(
    study = study, units = units, sample = sample, variables = variables,
    parameter = if (length(searched) > 0) product_parameter(searched), alongside = alongside
  )
  new_structure("hypothesis", fields, c(
    variables = all_inherit(variables, "spill_variable") && length(searched) > 0,
    variables = !is.unsorted(match(roles, c("own", "given", "searched"))),
    variables = !is.null(names(variables)) && !anyDuplicated(names(variables))
  ))
}

# For each of some named maps, the name under which its parameter goes.
owners_of <- function(maps) {
  vapply(names(maps), function(name) maps[[name]][["owner"]] %||% name, "")
}

# From the user's arguments. `freeze` is passed to arm_view(). `spread` may make several maps of
# one.
read_hypothesis <- function(study, exposure, data = NULL, location = NULL, given = NULL,
                            weights = NULL, subset = NULL, per = NULL, freeze = TRUE,
                            spread = function(maps, units, study) maps) {
  channels <- channels_of(check_exposure(exposure))
  placeless <- vapply(channels, inherits, NA, c("spill_exposure_weights", "spill_exposure_custom"))
  units <- read_units(study, data, forced(location, "location"), need_place = !all(placeless))
  study <- units_view(study, units)
  searched <- spread(each_exposure(lapply(channels, bind_map, units, study)), units, study)
  arms <- lapply(searched, function(map) map$reads$arm)
  if (n_arms(study) > 1 && any(lengths(arms) == 0)) {
    abort(
      "arm", "This study has several arms, so give each mapping an `arm`: ",
      first_few(quoted(study$arms$labels[-1]), 10, "or"), "."
    )
  }
  given <- bind_given(given, units, study, sort(unique(unlist(arms))), names(searched))
  # In a panel, units without a location are matched across periods by their exposure weights.
  if (!is.null(study$panel)) units["same"] <- list(units$same %||% searched[[1]]$details[["node"]])
  sample <- read_sample(weights, subset, units, study, per)
  assemble_hypothesis(study, units, sample, given, searched, freeze)
}

# From named lists of maps. Arms that none of them reads are frozen. If the design cannot freeze
# them, each gets a copy of the first searched map, `alongside`.
assemble_hypothesis <- function(study, units, sample, given, searched, freeze = TRUE) {
  arms_of <- function(maps) lapply(maps, function(map) map$reads$arm)
  view <- arm_view(study, arms_of(c(given, searched)), freeze)
  alongside <- NULL
  if (is.null(view)) {
    alongside <- maps_alongside(searched[[1]], unlist(arms_of(c(given, searched))), study)
    given <- c(given, lapply(alongside, function(map) fixed_map(map, map$parameter$values[1, ])))
    view <- arm_view(study, arms_of(c(given, searched)))
  }
  n_own <- if (is.null(units$own)) 0 else view$arms$own %||% 1
  own <- lapply(seq_len(n_own), own_variable)
  names(own) <- if (n_own <= 1) rep(".treatment", n_own) else
    arm_names(".treatment", view$arms$layers[seq_len(n_own)], view$arms)
  as_variables <- function(maps, role) {
    lapply(lapply(maps, with_layer, view), new_variable, role = role)
  }
  variables <- c(own, as_variables(given, "given"), as_variables(searched, "searched"))
  new_hypothesis(view, units, sample, variables, lapply(alongside, with_layer, view))
}

with_layer <- function(map, study) {
  if (n_arms(study) > 1) map$reads$layer <- match(list(map$reads$arm), study$arms$layers)
  map
}

maps_alongside <- function(map, used, study) {
  others <- setdiff(seq_len(n_arms(study)), used)
  cannot <- paste(
    "This design does not say how to keep", describe_arms(others, study$arms), "as assigned"
  )
  if (!inherits(map$parameter, "spill_parameter_grid") || !is.null(map[["owner"]])) {
    abort("arm", cannot, ". Give its exposure in `given`.")
  }
  if (nrow(map$parameter$values) == 1 && ncol(map$parameter$values) > 0) {
    warn(
      "arms", cannot, ", so it is taken to have this same mapping. If it reaches another ",
      "distance, the null of no spillovers may be rejected wrongly. Give a grid, or its mapping ",
      "in `given`."
    )
  } else {
    note(
      "arms", cannot, ". So the same mapping is fitted to it by least squares, and taken ",
      "as given. That assumes its mapping is right; `exposure_joint()` allows for the estimate."
    )
  }
  maps <- lapply(others, function(arm) `$<-`(map, "reads", replace(map$reads, "arm", arm)))
  stats::setNames(maps, arm_names(".exposure", others, study$arms))
}

# Fixed maps by name. Those that name no arm read `arm`, and none may take a name that is `taken`.
bind_given <- function(given, units, study, arm, taken) {
  if (length(forced(given, "given")) == 0) return(list())
  if (inherits(given, "spill_exposure")) given <- list(given)
  check_names(given, "exposure in `given`", "list(market = exposure_group(~market))")
  maps <- lapply(given, function(exposure) {
    map <- bind_map(single_exposure(exposure, "given"), units, study, arm)
    if (is_estimated(map$parameter)) {
      refuse_argument("given", "a list of fixed mappings, each with one value")
    }
    map
  })
  maps <- each_exposure(maps)
  names <- union(names(given), names(maps))
  if (any(names %in% taken | grepl("^[.](treatment|exposure)($|_)", names))) {
    refuse_argument("given", "named otherwise than ", first_few(ticked(c(".treatment", taken))))
  }
  maps
}

# Reading a hypothesis -----------------------------------------------------------------------------

# The maps of the variables with these roles, by name.
maps_of <- function(hypothesis, roles = c("own", "given", "searched")) {
  lapply(Filter(function(variable) variable$role %in% roles, hypothesis$variables), `[[`, "map")
}

# The last searched map, whose columns one pass of the C core runs along.
searched_map <- function(hypothesis) hypothesis$variables[[length(hypothesis$variables)]]$map

# A hypothesis about the same units, with other variables.
with_variables <- function(hypothesis, variables) {
  new_hypothesis(hypothesis$study, hypothesis$units, hypothesis$sample, variables)
}

# The same with another `map` as its last searched one.
with_searched <- function(hypothesis, map) {
  variables <- hypothesis$variables
  variables[[length(variables)]] <- new_variable("searched", map)
  with_variables(hypothesis, variables)
}

has_own <- function(hypothesis) !is.null(hypothesis$units$own)

# The number of variables for own treatment: with several arms, there may be one for each.
n_own <- function(hypothesis) length(maps_of(hypothesis, "own"))

searched_names <- function(hypothesis) names(maps_of(hypothesis, "searched"))

are_own <- function(hypothesis) vapply(hypothesis$variables, `[[`, "", "role") == "own"

# Which variables are the bands of spill_distance().
are_bands <- function(hypothesis) vapply(maps_of(hypothesis), inherits, NA, "spill_map_band")

is_joint <- function(hypothesis) length(searched_names(hypothesis)) > 1

# What the searched maps are called, after "a".
map_label <- function(hypothesis) {
  owners <- owners_of(maps_of(hypothesis, "searched"))
  if (any(owners != owners[1])) "joint map" else searched_map(hypothesis)$label
}

# The names that a formula may take from the data.
column_names <- function(hypothesis) c(names(hypothesis$units$data), names(hypothesis$study$data))

# The groupings that maps or dictionaries need their sites to respect.
keys_of <- function(parts) unlist(lapply(unname(parts), `[[`, "keys"), recursive = FALSE)

# The rows of the units for which every map is defined.
mappable_rows <- function(hypothesis, maps = maps_of(hypothesis)) {
  keys <- Filter(Negate(is.null), keys_of(maps))
  placed <- !seq_len(nrow(hypothesis$units$data)) %in% unplaced_rows(hypothesis$units[["faults"]])
  which(Reduce(`&`, lapply(keys, Negate(is.na)), placed))
}

# Sites and fields ---------------------------------------------------------------------------------

# Sites for these rows of the units that respect every map, and any other `keys`.
hypothesis_sites <- function(hypothesis, rows, keys = list(), cluster = NULL) {
  keys <- c(keys_of(maps_of(hypothesis)), keys)
  site_layout(hypothesis$study, hypothesis$units, rows, keys, cluster)
}

# The columns of `theta` that belong to each searched variable.
split_theta <- function(hypothesis, theta) {
  maps <- maps_of(hypothesis, "searched")
  if (length(maps) == 1) return(stats::setNames(list(theta), names(maps)))
  owners <- owners_of(maps)
  first <- !duplicated(owners)
  owner <- rep(owners[first], vapply(maps[first], function(map) ncol(map$parameter$values), 0L))
  lapply(owners, function(name) theta[, owner == name, drop = FALSE])
}

# Splits the rows of `theta` into batches that can share a pass: they differ only in the last
# searched variable, and their working arrays of `bytes` each stay small.
theta_batches <- function(hypothesis, theta, bytes, ...) {
  n <- nrow(theta) %||% 1
  leading <- do.call(cbind, utils::head(split_theta(hypothesis, theta), -1))
  if (is.null(leading)) return(batches(n, bytes, ...))
  changes <- rowSums(leading[-1, , drop = FALSE] != leading[-n, , drop = FALSE]) > 0
  runs <- lapply(split(seq_len(n), cumsum(c(TRUE, changes))), function(rows) {
    lapply(batches(length(rows), bytes, ...), function(at) rows[at])
  })
  unlist(unname(runs), recursive = FALSE)
}

# The fields of the variables that are held over one such batch: all but the last. Without
# `theta`, the searched ones are left out.
held_fields <- function(hypothesis, theta, sites) {
  known <- maps_of(hypothesis, c("own", "given"))
  fields <- remember(sites, known, lapply(known, function(map) {
    exposure_field(map, map$parameter$values, sites)
  }))
  if (is.null(theta)) return(fields)
  leading <- utils::head(split_theta(hypothesis, theta[1, , drop = FALSE]), -1)
  c(fields, Map(exposure_field, maps_of(hypothesis)[names(leading)], leading, list(sites)))
}

# The field of the last variable, with a column for each row of `theta`. A single assignment may
# bring its own `exposure`, by row of the units, which was measured and not computed.
searched_field <- function(hypothesis, theta, sites) {
  measured <- sites$assignments[["exposure"]]
  if (!is.null(measured)) return(dense_field(list(t(measured[sites$row]))))
  own <- utils::tail(split_theta(hypothesis, theta), 1)[[1]]
  exposure_field(searched_map(hypothesis), own, sites)
}

# measured_theta() for every searched map, over some `rows` of the units.
theta_in_sample <- function(hypothesis, theta, rows, weights = rep(1, length(rows)),
                            sites = hypothesis_sites(hypothesis, rows)) {
  measure <- function(map, own) measured_theta(map, own, sites, weights)
  maps <- maps_of(hypothesis, "searched")
  measured <- Map(measure, maps, split_theta(hypothesis, theta))
  theta[] <- unlist(measured[!duplicated(owners_of(maps))])
  theta
}

# The searched variables' fields at one point, by name.
searched_fields <- function(hypothesis, theta, sites) {
  Map(exposure_field, maps_of(hypothesis, "searched"), split_theta(hypothesis, theta), list(sites))
}

# Every variable's field at one point, by name.
variable_fields <- function(hypothesis, theta, sites) {
  fields <- c(held_fields(hypothesis, theta, sites), list(searched_field(hypothesis, theta, sites)))
  stats::setNames(fields, names(hypothesis$variables))
}

# What one point costs in memory while a batch of them is being worked on.
point_bytes <- function(hypothesis, sites, n_columns) {
  8 * sites$n * (n_columns + 3 * sites$assignments$count * is_dense(searched_map(hypothesis)))
}

# The frame of one outcome's formula.
outcome_frame <- function(hypothesis, formula) {
  parts <- split_formula(formula)
  shared <- intersect(
    all.vars(parts$controls), setdiff(names(hypothesis$variables), c(".treatment", ".exposure"))
  )
  if (length(shared) > 0) {
    abort(
      "argument", ticked(shared[1]), " names a control and an exposure in `given` or a joint ",
      "mapping. ",
      "Rename one."
    )
  }
  found <- read_formula(parts, hypothesis$units, hypothesis$study, hypothesis$sample)
  warn_attrition(hypothesis$units$own[found$missing], hypothesis$study, found$frame$outcome)
  found$frame
}
