# From the calibration study's runs to its tables. See calibration.R.

# The simulated J test's rejection rate: the usual p-values against the 5% point of the simulated.
simulated_rate <- function(observed, simulated) {
  if (all(is.na(simulated))) return(NA_real_)
  below <- vapply(observed, function(p) mean(simulated <= p, na.rm = TRUE), 0)
  mean(below <= 0.05)
}

summarize_method <- function(rows) {
  average <- function(x) if (all(is.na(x))) NA_real_ else mean(x, na.rm = TRUE)
  middle <- function(x) median(x, na.rm = TRUE)
  data.frame(
    method = rows$method[1], rmse = sqrt(average(rows$error^2)), coverage = average(rows$covers),
    # A Wald interval can be infinite, so the paper's recipe gets a median.
    length = if (rows$method[1] == "paper") middle(rows$length) else average(rows$length),
    j_size = average(rows$j_size), j_power = average(rows$j_power),
    j_size_simulated = simulated_rate(rows$j_p, rows$j_p_simulated),
    j_power_simulated = simulated_rate(rows$j_p_rival, rows$j_p_simulated),
    fall = average(rows$fall), slope_coverage = average(rows$slope_covers),
    slope_width = middle(rows$slope_width), policy_coverage = average(rows$policy_covers)
  )
}

summarize_scenario <- function(rows) {
  if (!is.null(rows$slope)) {
    ratio <- mean(rows$error, na.rm = TRUE) / sd(rows$slope)
    rows <- data.frame(covers = rows$covers, error_over_spread = ratio)
  }
  sizes <- grepl("estimate|length|median", names(rows))
  data.frame(c(lapply(rows[!sizes], mean), lapply(rows[sizes], median, na.rm = TRUE)))
}

# For each design, a cell with the runs of a `family` on all four test beds.
pooled_beds <- function(runs, family) {
  designs <- c("individual", "clustered")
  pooled <- lapply(designs, function(design) {
    cells <- paste0(family, " ", test_bed_names, ", ", design)
    if (all(cells %in% names(runs))) unlist(runs[cells], recursive = FALSE, use.names = FALSE)
  })
  Filter(length, setNames(pooled, paste0(family, " all beds, ", designs)))
}

summarize_cell <- function(name, runs) {
  failed <- vapply(runs, is.character, NA)
  for (reason in unique(unlist(runs[failed]))) message(name, ": a run failed: ", reason)
  rows <- do.call(rbind, runs[!failed])
  table <- if (name %in% c("index", "logit")) {
    as.data.frame(t(colMeans(rows[-1])))
  } else if (grepl("^(kinds|exhibits|few|status)", name)) {
    data.frame(t(colMeans(rows, na.rm = TRUE)))
  } else if (startsWith(name, "effects")) {
    data.frame(
      t(colMeans(rows[!names(rows) %in% c("slope_width", "estimate", "std_error")])),
      slope_width = median(rows$slope_width),
      error_over_spread = mean(rows$std_error) / sd(rows$estimate)
    )
  } else if (!is.null(rows$scenario)) {
    by_scenario <- split(rows[-1], factor(rows$scenario, unique(rows$scenario)))
    cbind(scenario = names(by_scenario), do.call(rbind, lapply(by_scenario, summarize_scenario)))
  } else if (startsWith(name, "reach")) {
    data.frame(t(colMeans(rows[names(rows) != "error"])), rmse = sqrt(mean(rows$error^2)))
  } else {
    do.call(rbind, lapply(split(rows, factor(rows$method, unique(rows$method))), summarize_method))
  }
  numeric <- vapply(table, is.numeric, NA)
  table[numeric] <- lapply(table[numeric], signif, 4)
  data.frame(cell = name, runs = length(runs), failed = sum(failed), table, row.names = NULL)
}

# Cells for the effects that came with runs of spill_reach(). A failed run fails in both.
carried_effects <- function(runs) {
  effects_of <- function(run) if (is.character(run)) run else attr(run, "effects")
  carried <- lapply(runs, lapply, effects_of)
  carried <- Filter(function(cell) any(vapply(cell, is.data.frame, NA)), carried)
  setNames(carried, sub("^reach", "effects", names(carried)))
}

# Writes `table`, and keeps the file's rows for other cells where they stand.
replace_rows <- function(table, file) {
  if (file.exists(file)) {
    stored <- read.csv(file)
    table <- rbind(table, stored[!stored$cell %in% table$cell, ])
    table <- table[order(match(table$cell, stored$cell)), ]
  }
  write.csv(table, file, row.names = FALSE, na = "")
}

write_tables <- function(runs, folder) {
  dir.create(folder, showWarnings = FALSE)
  on_beds <- c(
    "shapes", "groups", "uneven", "marginal", "exact", "ratios", "ratios-ring", "attrition"
  )
  runs <- c(runs, carried_effects(runs), do.call(c, lapply(on_beds, pooled_beds, runs = runs)))
  tables <- Map(summarize_cell, names(runs), runs)
  save <- function(chosen, file) {
    if (any(chosen)) replace_rows(do.call(rbind, tables[chosen]), file.path(folder, file))
  }
  family <- sub(" .*", "", names(tables))
  named <- c(
    "reach", "effects", "kinds", "exhibits", "index", "few", "status", "shocks", "plans", "logit",
    "designs", on_beds, "errors", "outlier"
  )
  for (name in named) save(family == name, paste0("simulated-", name, ".csv"))
  save(!family %in% named, "simulated-calibration.csv")
}
