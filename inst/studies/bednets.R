# The width and coverage of the default intervals on a real map with a real, rare outcome.
#
#   Rscript inst/studies/bednets.R <folder with compounds.csv>
#
# The compounds are those of the trial of bed nets in northern Ghana (Binka, Indome and Smith 1998).
# They are not part of the package. The table needs `cluster`, which is 0 if not randomized, `x` and
# `y` in km, and child `deaths` and `expected` deaths. Their ratio is held fixed, so both effects
# are 0, and half of the clusters are treated anew 500 times. One band of shares is a fixed ring.

library(spillgmm)
options(spillgmm.threads = 1, cli.progress_show_after = Inf)
here <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
folder <- commandArgs(trailingOnly = TRUE)
if (length(folder) != 1) stop("Give the folder that holds compounds.csv.", call. = FALSE)
compounds <- subset(read.csv(file.path(folder, "compounds.csv")), cluster > 0)
compounds$rate <- with(compounds, ifelse(expected > 0, deaths / expected, NA))
clusters <- unique(compounds$cluster)

one_randomization <- function(seed) {
  set.seed(seed)
  compounds$treated <- +(compounds$cluster %in% sample(clusters, length(clusters) / 2))
  study <- spill_study(compounds, ~treated, design_complete(~cluster), space_xy(~x, ~y),
    draws = 199
  )
  ring <- spill_distance(rate ~ 1, study, c(0, 0.5), "share", weights = ~expected)
  cbind(
    estimate = c(glance(ring)$own.estimate, tidy(ring)$estimate),
    error = c(glance(ring)$own.std.error, tidy(ring)$std.error)
  )
}

runs <- simplify2array(suppressWarnings(suppressMessages(lapply(1:500, one_randomization))))
table <- data.frame(
  effect = c("direct", "spillover"),
  covers = rowMeans(abs(runs[, "estimate", ]) <= qnorm(0.975) * runs[, "error", ]),
  error_over_spread = signif(rowMeans(runs[, "error", ]) / apply(runs[, "estimate", ], 1, sd), 4)
)
print(table)
write.csv(table, file.path(here, "results", "planted-bednets.csv"), row.names = FALSE)
