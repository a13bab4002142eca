# exposure_shapes() under other designs, data and Stage 2 settings. Each run takes one of the test
# beds, and plants no spillover, a strong ring and a weak decay. See calibration.R.

design_scenarios <- data.frame(
  truth = c("ring of shares", "ring of shares", "decay of shares"),
  signal = c("none", "strong", "weak")
)

nearby_groups <- function(bed, count) unname(kmeans(bed$places[c("x", "y")], count, 100)$cluster)

# Each place with the nearest one that is still free, from the most remote inwards.
nearest_pairs <- function(bed) {
  pair <- integer(nrow(bed$apart))
  for (place in order(-apply(bed$apart, 1, min))) {
    free <- setdiff(which(pair == 0), place)
    if (pair[place] == 0) pair[c(place, free[which.min(bed$apart[place, free])])] <- max(pair) + 1
  }
  pair
}

half_within <- function(block) ave(block, block, FUN = function(x) sample(seq_along(x) %% 2))

balanced_half <- function(data) {
  balance <- scale(data[c("control", "x", "y")])
  repeat {
    treated <- sample(rep_len(0:1, nrow(data)))
    if (sum(crossprod(balance, treated - 0.5)^2) < 0.15 * nrow(data)) return(treated)
  }
}

# Each kind changes some of these. `prepare` changes the bed once, `assign` gives the columns that
# are drawn, `observe` turns the places' outcomes into the data, and the rest are passed on.
design_defaults <- list(
  prepare = identity, design = design_complete(~cluster), controls = "control",
  assign = function(bed) list(treated = test_bed_assignment(bed)),
  observe = function(data, ...) list(sources = data),
  figures = function(fit, truth) shape_figures(fit, truth)
)

with_column <- function(name, make) function(bed) `[[<-`(bed, c("places", name), make(bed))

with_effect <- function(...) function(fit, truth) shape_figures(fit, truth, spill_effect(fit, ...))

outcome_columns <- paste0("y.", seq_len(nrow(design_scenarios)))

design_kinds <- list(
  blocks = list(
    prepare = with_column("block", function(bed) nearby_groups(bed, 8)),
    design = design_complete(block = ~block), controls = "control | block",
    assign = function(bed) list(treated = half_within(bed$places$block))
  ),
  "matched pairs" = list(
    prepare = with_column("block", nearest_pairs), design = design_complete(block = ~block),
    controls = "control | block",
    assign = function(bed) list(treated = half_within(bed$places$block))
  ),
  "unequal probabilities" = list(
    prepare = with_column(
      "prob", function(bed) 0.15 + 0.7 * ecdf(bed$places$base)(bed$places$base)
    ),
    design = design_bernoulli(~prob),
    assign = function(bed) list(treated = rbinom(nrow(bed$places), 1, bed$places$prob))
  ),
  saturation = list(
    prepare = with_column("group", function(bed) nearby_groups(bed, 24)),
    design = design_saturation(~group, ~saturation),
    assign = function(bed) {
      group <- bed$places$group
      saturation <- sample(rep_len(c(0.25, 0.75), 24))[group]
      treated <- ave(saturation, group, FUN = function(x) {
        sample(seq_along(x)) <= floor(sum(x) + runif(1))
      })
      list(saturation = saturation, treated = treated)
    }
  ),
  rerandomized = list(
    design = design_custom(balanced_half),
    assign = function(bed) list(treated = balanced_half(bed$places))
  ),
  "households with weights" = list(
    prepare = function(bed) {
      n <- nrow(bed$places)
      id <- rep(seq_len(n), 1 + rpois(n, 3))
      bed$homes <- data.frame(
        id, weight = rlnorm(length(id), 0, 0.5), noise = rnorm(length(id), 0, 0.5)
      )
      replace(bed, "mass", list(as.vector(rowsum(bed$homes$weight, id))))
    },
    observe = function(data, bed, ...) {
      units <- cbind(bed$homes, data[bed$homes$id, outcome_columns] + bed$homes$noise)
      list(sources = data[!names(data) %in% outcome_columns], data = units, weights = ~weight)
    }
  ),
  "two arms" = list(
    study = list(control = "none"), exposure = exposure_shapes(arm = "cash"),
    assign = function(bed) {
      arm <- sample(rep_len(c("none", "cash", "food"), nrow(bed$places)))
      list(arm = arm, treated = +(arm == "cash"))
    },
    observe = function(data, bed, ...) {
      food <- data$arm == "food"
      other <- 0.5 * food + 2 * as.vector(as_share(bed$apart <= 1.5 * bed$radius) %*% food)
      data[outcome_columns] <- data[outcome_columns] + other
      list(sources = transform(data, treated = arm))
    }
  ),
  "roll-out with unit effects" = list(
    prepare = function(bed) {
      n <- nrow(bed$places)
      local <- as_share(bed$distance <= bed$radius) %*% matrix(rnorm(4 * n), n)
      replace(
        bed, "shocks",
        list(outer(bed$places$base, c(0, 0.3, 0.6, 0.9)) + local + rnorm(4 * n, 0, 0.3))
      )
    },
    study = list(time = ~wave), controls = "1 | id + wave",
    assign = function(bed) {
      list(start = sample(rep_len(2:5, nrow(bed$places))), treated = 0 * bed$own)
    },
    observe = function(data, bed, outcomes) {
      list(sources = do.call(rbind, lapply(1:4, function(wave) {
        data$treated <- +(data$start <= wave)
        data[outcome_columns] <- outcomes(data$treated) + bed$shocks[, wave]
        cbind(data, wave)
      })))
    }
  ),
  # Each place names its three nearest, and a tenth also name a stranger.
  network = list(prepare = function(bed) {
    n <- nrow(bed$places)
    linked <- t(apply(bed$apart, 1, rank, ties.method = "first")) <= 3
    linked[cbind(sample(n, n / 10), sample(n, n / 10))] <- TRUE
    linked <- `diag<-`(linked | t(linked), FALSE)
    two <- linked %*% linked
    hops <- ifelse(linked, 1, ifelse(two > 0, 2, ifelse(two %*% linked > 0, 3, Inf)))
    links <- setNames(
      as.data.frame(which(linked & upper.tri(linked), arr.ind = TRUE)), c("from", "to")
    )
    replace(bed, c("apart", "radius", "space"), list(`diag<-`(hops, Inf), 2, space_network(links)))
  }),
  # A linear probability: the outcome is 1 where a uniform draw falls under the rescaled outcome.
  "binary outcome" = list(
    prepare = function(bed) {
      bed$places$base <- 0.1 + 0.3 * ecdf(bed$places$base)(bed$places$base)
      replace(bed, c("own", "multiplier", "slopes"), list(0.1 + 0 * bed$own, 1, c(0, 0.5, 0.25)))
    },
    observe = function(data, ...) {
      data[outcome_columns] <- +(data[outcome_columns] > runif(nrow(data)))
      list(sources = data)
    }
  ),
  "20 clusters" = list(prepare = function(bed) {
    cluster <- bed$places$cluster <- nearby_groups(bed, 20)
    bed$apart[outer(cluster, cluster, `==`)] <- Inf
    replace(bed, "radius", median(apply(bed$apart, 1, function(d) sort(d)[8])))
  }),
  "by own treatment" = list(figures = function(fit, truth) {
    effect <- spill_effect(fit, by = ~.treatment)
    figures <- shape_figures(fit, truth)
    replace(figures * NA, c("shows", "spillover", "total"), c(
      glance(fit)$untreated.p.value <= 0.05, apply(confint(effect)[2:3, ], 1, holds, truth[2])
    ))
  }),
  received = list(
    prepare = with_column("complies", function(bed) rbinom(nrow(bed$places), 1, 0.75)),
    observe = function(data, bed, outcomes) {
      data$took <- data$treated * data$complies
      data[outcome_columns] <- outcomes(data$took)
      list(sources = data)
    },
    figures = with_effect(received = ~took)
  ),
  model = list(figures = function(fit, truth) {
    formula <- reformulate(
      c(".treatment", ".exposure", ".exposure_expected", "control"), formula(fit)[[2]]
    )
    with_effect(model = function(data) lm(formula, data))(fit, truth)
  })
)

prepare_design <- function(kind) {
  lapply(test_bed_names, function(name) {
    bed <- kind$prepare(test_bed(name, "individual"))
    planted <- lapply(design_scenarios$truth, plant_shape, bed, NA)
    slopes <- bed[["slopes"]]
    if (is.null(slopes)) slopes <- shape_signals[design_scenarios$signal] * sapply(
      planted, `[[`, "error"
    )
    bed$effects <- Map(function(x, slope) slope * bed$multiplier * x$weights, planted, slopes)
    mass <- prop.table(c(bed[["mass"]], 1 + 0 * bed$own)[seq_along(bed$own)])
    bed$truths <- lapply(bed$effects, function(effects) {
      sizes <- c(sum(mass * bed$own), sum(mass * effects))
      c(
        sizes, sum(sizes), if (sizes[2] == 0) c(NA, NA) else true_reaches(mass * effects, bed$apart)
      )
    })
    bed
  })
}

analyse_design <- function(beds, kind) {
  bed <- beds[[sample(length(beds), 1)]]
  outcomes <- function(treated) {
    bed$places$base + bed$own * treated + sapply(bed$effects, `%*%`, treated)
  }
  data <- data.frame(bed$places, id = seq_along(bed$own), kind$assign(bed))
  data[outcome_columns] <- outcomes(data$treated)
  seen <- kind$observe(data, bed, outcomes)
  space <- if (is.null(bed$space)) space_xy(~x, ~y) else bed$space
  study <- do.call(spill_study, c(
    list(seen$sources, ~treated, kind$design, space, ~id, draws = calibration_draws),
    kind[["study"]]
  ))
  formula <- as.formula(paste0("cbind(", toString(outcome_columns), ") ~ ", kind$controls))
  exposure <- if (is.null(kind$exposure)) exposure_shapes() else kind$exposure
  fits <- spill_reach(formula, study, exposure, data = seen$data, weights = seen$weights)
  figures <- mapply(kind$figures, fits, bed$truths)
  data.frame(
    scenario = do.call(paste, c(design_scenarios, sep = ", ")), t(figures), row.names = NULL
  )
}

design_cells <- lapply(design_kinds, function(kind) {
  kind <- replace(design_defaults, names(kind), kind)
  list(
    prepare = function() prepare_design(kind), analyse = function(beds) analyse_design(beds, kind),
    times = 400
  )
})
names(design_cells) <- paste("designs", names(design_cells))
