spill_effect <- without_advice("spill_effect")

# 50 regions over 30 industries, whose shocks have uneven means.
toy_shares <- function() {
  set.seed(1)
  industries <- data.frame(code = paste0("i", 1:30), mean = rnorm(30))
  draw <- function(data) rnorm(30, data$mean)
  industries$shock <- draw(industries)
  study <- spill_study(industries, ~shock, design_custom(draw), id = ~code, draws = 59, seed = 1)
  x <- matrix(rlnorm(1500) * (runif(1500) < 0.2), 50)
  regions <- data.frame(region = sample(101:150), y = drop(x %*% industries$shock) + rnorm(50))
  at <- which(x > 0, arr.ind = TRUE)
  table <- data.frame(
    region = regions$region[at[, 1]], code = industries$code[at[, 2]], share = x[at]
  )
  list(
    study = study, x = x, regions = regions, table = table,
    w = cbind(industries$shock, assignments(study))
  )
}

powered <- function(x, power, share = FALSE) oracle_weights(x^power * (x > 0), share = share)

test_that("a shift-share design agrees with the oracle, with no places", {
  toy <- toy_shares()
  powers <- c(0, 0.5, 1, 2)
  for (scale in c("sum", "share")) {
    fit <- toy_reach(toy$study, y ~ 1, exposure_weights(toy$x, powers, scale), data = toy$regions)
    kernels <- lapply(powers, powered, x = toy$x, share = scale == "share")
    expect_oracle(fit, list(y = toy$regions$y, w = toy$w, kernels = kernels))
  }
  fit <- spill_gmm(y ~ 1, toy$study, exposure_weights(toy$x, powers), data = toy$regions)
  psi <- lapply(powers, function(power) powered(toy$x, power) %*% toy$w)
  scores <- oracle_scores(toy$regions$y, psi[3], psi, has_own = FALSE)
  expect_same(tests_of(fit)[3, ], oracle_test(scores, 1:50), 1e-6)

  fixed <- toy_reach(toy$study, y ~ 1, exposure_weights(toy$x), data = toy$regions)
  expected <- lm(toy$regions$y ~ psi[[3]][, 1] + rowMeans(psi[[3]]))
  expect_same(coef(spill_effect(fixed)), coef(expected)[2])
  custom <- toy_reach(
    toy$study, y ~ 1, exposure_custom(function(w) toy$x %*% w), data = toy$regions
  )
  expect_same(spill_test(custom, "none")$statistic, spill_test(fixed, "none")$statistic)
  expect_match(printed(custom), "The map has no parameter")
  expect_equal(as.data.frame(update(fixed, . ~ 1)), as.data.frame(fixed))
  power <- spill_power(
    toy$study, exposure_weights(toy$x, 1:2), 1, 3, data = toy$regions, times = 3, test = "reach"
  )
  expect_equal(as.data.frame(power)$power, 1)
})

test_that("weights may be a table or a matrix, in any order", {
  toy <- toy_shares()
  observed <- function(x, data = toy$regions) {
    quiet(exposures(toy$study, exposure_weights(x), data))$exposure
  }
  named <- structure(toy$x, dimnames = list(toy$regions$region, paste0("i", 1:30)))
  shapes <- list(
    toy$table, toy$table[3:1] |> setNames(c("weight", "source", "unit")), toy$table[c(2, 1, 3)],
    setNames(toy$table, c("a", "b", "c")), cbind(X = seq_len(nrow(toy$table)), toy$table),
    named[50:1, 30:1], as.data.frame(toy$x), data.frame(region = toy$regions$region, named)
  )
  if (requireNamespace("Matrix")) shapes <- c(shapes, Matrix::Matrix(named[50:1, ], sparse = TRUE))
  for (x in shapes) expect_same(observed(x), toy$x %*% toy$w[, 1])
  expect_note(
    exposures(toy$study, exposure_weights(toy$table), toy$regions[-1, ]),
    "1 unit that the data lack"
  )
  expect_refusal(observed(within(toy$table, code[3] <- "i99")), "not sources, in row 3")
  expect_refusal(observed(within(toy$table, share[3] <- -1)), "row 3")
  expect_refusal(observed(within(toy$table, share[3] <- NA)), "row 3")
  expect_refusal(observed(toy$table[c(1:9, 2), ]), "rows 2 and 10")
  expect_refusal(observed(replace(toy$x, 3, NA)), "row 3")
  expect_refusal(observed(t(toy$x)), "column for each source")
  expect_refusal(observed(toy$x[-1, ]), "49 rows")
  twice <- transform(toy$regions, other = rev(region))
  expect_refusal(observed(setNames(toy$table, c("unit", "source", "weight")), twice), "could be")
  expect_refusal(
    toy_reach(
      toy$study, y ~ 1, exposure_weights(toy$x), data = toy$regions,
      given = list(a = exposure_ring(1))
    ),
    "distances"
  )
})

test_that("weights among the sources leave out a unit's own, in every period", {
  toy <- toy_parts()
  x <- exp(-toy$distance) * (toy$distance < 4)
  expect_note(
    fit <- spill_reach(y ~ x, toy$study, exposure_weights(x, 1:3), refine = FALSE), "90 weights"
  )
  kernels <- lapply(1:3, function(power) powered(x * !toy$self, power))
  expect_oracle(fit, list(
    y = toy$data$y, w = toy$w, kernels = kernels, own = 1:90, cluster = toy$data$ward,
    controls = toy$data$x
  ))
  data <- toy_panel()
  flows <- data.frame(home = 1:45, work = c(2:45, 1), commuters = 1:45)
  linked <- outer(data$id %% 45 + 1, data$id, `==`) & outer(data$wave, data$wave, `==`)
  expect_same(
    exposures(panel_study(data), exposure_weights(flows))$exposure,
    data$id * linked %*% data$treated
  )
})

test_that("units at tabled distances agree with the oracle, with and without an own source", {
  toy <- toy_parts()
  cells <- data.frame(cell = 70:1, east = runif(70, 0, 20), north = runif(70, 0, 20))
  distance <- toy_distance(cells, toy$data)
  cells$id <- ifelse(apply(distance, 1, min) < 1, max.col(-distance, "first"), NA)
  own <- outer(cells$id, 1:90, `==`) & !is.na(cells$id)
  rings <- lapply(2:5, function(r) oracle_weights(distance <= r, 1, own))
  cells$y <- drop((own + 3 * rings[[2]]) %*% toy$data$treated) + rnorm(70)
  at <- which(distance <= 8, arr.ind = TRUE)
  table <- data.frame(cell = cells$cell[at[, 1]], id = at[, 2], km = distance[at])
  case <- list(y = cells$y, w = toy$w, kernels = rings, own = cells$id, cluster = toy$data$ward)
  placeless <- toy_study(toy$data, space = NULL)
  fit_at <- function(study, location, ...) {
    toy_reach(
      study, y ~ 1, exposure_ring(2:5), data = cells, location = location, rivals = list(), ...
    )
  }
  fit <- fit_at(placeless, space_distances(table))
  expect_oracle(fit, case)
  expect_oracle(fit_at(toy$study, space_distances(distance)), case)
  placed <- fit_at(toy$study, space_xy(~east, ~north))
  expect_oracle(placed, case)
  expect_same(tidy(spill_effect(fit)), tidy(spill_effect(placed)))
  g <- exposures(fit)
  treated <- own %*% toy$w
  expected <- lm(cells$y ~ treated[, 1] + g$exposure + rowMeans(treated) + g$expected)
  expect_same(coef(spill_effect(fit, recenter = TRUE)), coef(expected)[2:3])
  expect_equal(as.data.frame(quiet(update(fit, . ~ 1))), as.data.frame(fit))
  expect_s3_class(
    quiet(spill_reach(y ~ 1, placeless, data = cells, location = space_distances(table))),
    "spill_fit"
  )
  expect_same(
    tests_of(
      toy_fit(
        placeless, y ~ 1, exposure_ring(3, exclude = ~ward), data = cells,
        location = space_distances(table)
      )
    ),
    tests_of(
      toy_fit(
        toy$study, y ~ 1, exposure_ring(3, exclude = ~ward), data = cells,
        location = space_xy(~east, ~north)
      )
    )
  )
  expect_refusal(spill_effect(fit, covariance = cov_conley(3)), "between the units")
  cells$id[5] <- 999
  expect_refusal(fit_at(placeless, space_distances(table)), "row 5")
})

test_that("a matrix's names are never mistaken for positions", {
  toy <- toy_shares()
  expected <- drop(toy$x %*% toy$w[, 1])
  exposed <- function(x, data) quiet(exposures(toy$study, exposure_weights(x), data)$exposure)
  regions <- transform(toy$regions, region = region - 100)
  sorted <- toy$x[order(regions$region), ]
  dimnames(sorted) <- list(region = 1:50, code = toy$study$ids)
  expect_same(exposed(sorted, regions), expected)
  expect_same(exposed(as.table(sorted), regions[c(1:50, 1:5), ]), expected[c(1:50, 1:5)])
  expect_same(exposed(data.frame(region = 1:50, sorted), regions), expected)
  expect_same(exposed(toy$table[3:1], toy$regions), expected)
  names(dimnames(sorted)) <- NULL
  expect_caution(exposed(sorted, regions), "another order in the column `region`")
  rownames(sorted)[2] <- "1"
  expect_refusal(exposed(sorted, regions), "row names of `x` repeat")
})

test_that("a matrix between sources serves with one side's names, counts, households and periods", {
  data <- transform(toy_data(30), id = id + 100)
  study <- toy_study(data)
  x <- matrix(sample(900), 30, dimnames = list(data$id, data$id)) * (1 - diag(30))
  expected <- drop(x %*% data$treated)
  exposed <- function(x, ...) quiet(exposures(study, exposure_weights(x), ...)$exposure)
  order <- sample(30)
  expect_same(exposed(`rownames<-`(x[order, order], NULL)), expected)
  expect_same(exposed(`colnames<-`(x[order, order], NULL)), expected)
  expect_same(exposed(as.data.frame(x)), expected)
  expect_same(exposed(x, data.frame(serial = 1:150, id = data$id)), rep(expected, 5))

  waves <- rbind(transform(data, wave = 1), transform(data, wave = 2))
  study <- toy_study(waves, time = ~wave)
  expect_same(exposed(rbind(x, 2 * x)), c(expected, 2 * expected))
  expect_refusal(exposed(data.frame(from = 101, to = 102, weight = 1, wave = 2)), "all periods")
})
