# The calibration study: simulated experiments with a known truth, re-randomized many times.
#
#   Rscript inst/studies/calibration.R [folder for the runs] [cells]
#
# It saves each batch of runs in the folder, so an interrupted study resumes where it stopped, and
# writes its tables to results/ beside this file. `cells` is a regular expression that picks some,
# and the others keep their rows. Each run's seed is its number. With future.apply installed, change
# plan() below to use more cores or other machines; without it the study runs serially.

library(spillgmm)
here <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
parts <- paste0("calibration-", c(
  "rings", "reach", "effects", "slopes", "shapes", "designs", "groups", "exact", "plans", "kinds",
  "exhibits", "ratios", "attrition",
  "maps", "tables"
), ".R")
for (file in c("scenarios.R", "test-beds.R", parts)) source(file.path(here, file))
helpers <- as.list(globalenv())
arguments <- commandArgs(trailingOnly = TRUE)
folder <- if (length(arguments) > 0) arguments[1] else "calibration-runs"
dir.create(folder, showWarnings = FALSE)

parallel <- requireNamespace("future.apply", quietly = TRUE)
if (parallel) {
  Sys.setenv(OPENBLAS_NUM_THREADS = 1)
  future::plan("multisession", workers = 2)
}

ring_cell <- function(design, variant, analyse = analyse_rings) {
  list(prepare = function() prepare_rings(design, variant), analyse = analyse, times = 500)
}
rings <- expand.grid(
  design = c("clustered", "individual"),
  variant = c("strong", "weak", "varying", "spatial", "binary", "threshold"),
  stringsAsFactors = FALSE
)
reach <- rbind(rings, data.frame(
  design = c("clustered", "individual", "towns", "skewed", "towns", "skewed"),
  variant = rep(c("none", "strong", "weak"), each = 2)
))
cells <- c(
  slope_cells, shape_cells, design_cells, group_cells, exact_cells, plan_cells, ratio_cells,
  attrition_cells,
  setNames(exhibit_cells, paste("exhibits", names(exhibit_cells))),
  setNames(kind_cells, paste("kinds", names(kind_cells))),
  setNames(fault_cells, paste("effects", names(fault_cells))),
  setNames(
    Map(ring_cell, reach$design, reach$variant, list(analyse_reach)),
    paste("reach", reach$design, reach$variant)
  ),
  setNames(Map(ring_cell, rings$design, rings$variant), paste(rings$design, rings$variant)),
  list(
    maps = list(prepare = prepare_maps, analyse = analyse_maps, times = 500),
    index = list(prepare = prepare_index, analyse = analyse_index, times = 300),
    logit = list(prepare = prepare_logit, analyse = analyse_logit, times = 300, batch = 50)
  )
)

# A run that fails keeps its message, and is counted in the tables.
run_once <- function(seed, analyse, scenario) {
  before <- options(spillgmm.threads = 1)
  on.exit(options(before))
  set.seed(seed, kind = "Mersenne-Twister")
  tryCatch(suppressWarnings(suppressMessages(analyse(scenario))), error = conditionMessage)
}

run_cell <- function(name, cell) {
  batches <- split(seq_len(cell$times), ceiling(seq_len(cell$times) / c(cell$batch, 100)[1]))
  files <- file.path(folder, paste0(gsub(",? ", "-", name), "-", seq_along(batches), ".rds"))
  wanted <- length(arguments) < 2 || grepl(arguments[2], name)
  todo <- which(!file.exists(files) & wanted)
  scenario <- if (length(todo) > 0) cell$prepare()
  for (k in todo) {
    runs <- if (parallel) {
      future.apply::future_lapply(batches[[k]], run_once, cell$analyse, scenario,
        future.seed = NULL, future.globals = helpers, future.packages = c("spillgmm", "Matrix")
      )
    } else {
      lapply(batches[[k]], run_once, cell$analyse, scenario)
    }
    saveRDS(runs, paste0(files[k], ".part"))
    file.rename(paste0(files[k], ".part"), files[k])
    message(name, ": ", max(batches[[k]]), " of ", cell$times, " runs")
  }
  if (all(file.exists(files))) unlist(lapply(files, readRDS), recursive = FALSE)
}

runs <- Map(run_cell, names(cells), cells)
write_tables(runs[lengths(runs) > 0], file.path(here, "results"))
