spill_policy <- without_advice("spill_policy")

check_rows <- function(...) {
  table <- tidy(with_options(spill_check(...), cli.progress_show_after = Inf))
  split(table, factor(table$check, table$check))
}

# The mean spillover as a user would get it, with the map's mean exposure where it is known.
by_call <- function(fit, ..., policy = 1) {
  effect <- quiet(spill_effect(fit, ...))
  total <- suppressWarnings(spill_policy(effect, policy))
  tidy(quiet(spill_combine(~ total - effect[".treatment"], total = total, effect = effect)))
}

expect_row <- function(row, fit, ..., tested = TRUE) {
  columns <- c("estimate", "conf.low", "conf.high")
  # A combination takes the fewest degrees of freedom among its parts.
  expect_same(row[columns], by_call(fit, ...)[columns], 0.02)
  expect_same(row$estimate, by_call(fit, ...)$estimate)
  if (tested) testthat::expect_equal(row$spillover.p.value, glance(fit)$spillover.p.value)
}

test_that("each row is the call that a user would have written", {
  data <- transform(toy_data(180, slope = 2), before = rnorm(180))
  study <- toy_study(data, 99)
  ring <- function(radius, ...) exposure_ring(radius, ~size, ..., exclude = ~ward)
  fit <- toy_reach(study, y ~ x + before | zone, ring(1:6), weights = ~weight)
  again <- function(...) quiet(update(fit, ...))
  rows <- check_rows(fit, ~ before + I(x^2))
  expect_equal(names(rows)[1], "the fit")
  expect_row(rows[["the fit"]], fit)
  expect_row(rows[["mapping fixed"]], again(exposure = ring(coef(fit))))
  expect_row(rows[["half the reach"]], again(exposure = ring(coef(fit) / 2)))
  expect_row(rows[["double the reach"]], again(exposure = ring(coef(fit) * 2)))
  expect_row(rows[["count, not share"]], again(exposure = ring(1:6, "sum")))
  shapes <- again(exposure = exposure_shapes(size = ~size, exclude = ~ward))
  columns <- c("estimate", "conf.low", "conf.high", "std.error", "p.value")
  expect_same(rows[["unknown shapes"]][columns], tidy(quiet(spill_effect(shapes)))[2, columns])
  expect_row(rows[["no controls"]], fit, ~ .treatment + .exposure, tested = FALSE)
  expect_row(rows[["clustered errors"]], fit, covariance = cov_cluster(~ward), tested = FALSE)
  expect_row(rows[["Conley errors"]], fit, covariance = cov_conley(2 * coef(fit)), tested = FALSE)
  expect_match(rows[["Conley errors"]]$note, "not design-based")
  none <- function(formula) glance(again(formula))$spillover.p.value
  expect_equal(rows[["outcome's ranks"]]$p.value, none(rank(y) ~ .))
  expect_equal(rows[["exact test"]]$p.value, spill_test(fit, "none", exact = TRUE)$p.value)
  expect_equal(rows[["placebo: before"]]$p.value, none(before ~ x))
  expect_equal(rows[["placebo: I(x^2)"]]$p.value, none(I(x^2) ~ before))
  known <- by_call(fit, covariance = cov_placebo(), uncertainty = "fixed")
  expect_same(rows[["detectable spillover"]]$estimate, 2.801585 * known$std.error, 1e-6)
  both <- glance(again(cbind(y2, size) ~ .))
  joint <- check_rows(fit, c("y2", "size"))[["placebo, joint"]]
  expect_equal(joint$p.value, min(both$spillover.p.adjusted))
  expect_true(joint$changes)
})

test_that("leaving out a cluster or a block is the refit without it", {
  data <- transform(toy_data(60), row = id %% 7)
  homes <- transform(toy_households(data, 2), mass = runif(120, 0.5, 2), cell = seq_len(120) %% 3)
  fit <- toy_reach(toy_study(data), spend ~ age | row + cell, data = homes, weights = ~mass)
  rows <- check_rows(fit)
  fixed <- quiet(update(fit, exposure = exposure_ring(coef(fit), ~size)))
  for (noun in c("cluster", "block")) {
    group <- data[[c(cluster = "ward", block = "zone")[noun]]][homes$id]
    values <- sapply(unique(group), function(one) by_call(fixed, subset = group != one)$estimate)
    most <- which.max(abs(values - rows[[1]]$estimate))
    row <- rows[[paste("leave out a", noun)]]
    expect_same(c(row$estimate, row$conf.low, row$conf.high), c(values[most], range(values)), 1e-6)
    expect_match(row$note, paste0(noun, " \"", unique(group)[most], "\" moves it most"))
  }
})

test_that("the effective number of units is that of the slope's weights", {
  toy <- toy_parts()
  terms <- list(toy$w, toy$under(toy$distance <= 3))
  net <- function(x) resid(lm(x ~ toy$data$x + sapply(terms, rowMeans)))
  clear <- function(x, of) sapply(1:90, function(i) resid(lm(x[i, ] ~ of[i, ]))[1])
  z <- net(mapply(clear, terms, rev(terms)))
  weights <- solve(crossprod(z, sapply(terms, function(v) v[, 1])), t(z))[2, ]
  rows <- check_rows(fixed_fit(toy))
  expect_same(rows[[1]]$n.effective, sum(weights^2)^2 / sum(weights^4))
  expect_lt(rows[["exact test"]]$n.effective, rows[[1]]$n.effective)
})

test_that("decays, hops, shapes and arms are rescaled in their own terms", {
  data <- toy_data(120)
  study <- toy_study(data)
  gravity <- toy_fit(study, exposure = exposure_gravity(c(0.5, 1), scale = "sum"))
  rows <- check_rows(gravity)
  halved <- exposure_gravity(2 * coef(gravity), scale = "sum")
  expect_row(rows[["half the reach"]], toy_fit(study, exposure = halved))
  expect_row(rows[["share, not count"]], toy_fit(study, exposure = exposure_gravity(c(0.5, 1))))
  scan <- spill_gmm(y ~ x, study, exposure_ring(1:5), moments = moments_scan())
  halved <- spill_gmm(y ~ x, study, exposure_ring(coef(scan) / 2))
  expect_row(check_rows(scan)[["half the reach"]], halved)
  access <- function(alpha) toy_reach(study, exposure = exposure_market_access(3, alpha))
  expect_row(check_rows(access(1))[["double the reach"]], access(0.5))
  linked <- toy_study(data, space = space_network(toy_distance(data) <= 2.5 & !diag(120)))
  rows <- check_rows(toy_reach(linked, exposure = exposure_hops(1)))
  expect_row(rows[["double the reach"]], toy_reach(linked, exposure = exposure_hops(2)))
  expect_match(rows[["Conley errors"]]$note, "network HAC")
  expect_match(rows[["half the reach"]]$note, "no reach to rescale")
  shapes <- toy_reach(study, exposure = exposure_shapes(6, exclude = FALSE))
  rows <- check_rows(shapes)
  wider <- tidy(spill_effect(toy_reach(study, exposure = exposure_shapes(12, exclude = FALSE))))
  expect_same(rows[["double the reach"]]$estimate, wider$estimate[2], 0.05)
  expect_false("unknown shapes" %in% names(rows))
  cash <- toy_reach(arms_study(toy_arms(150)), exposure = arm_ring("cash"))
  expect_row(check_rows(cash)[[1]], cash, policy = "cash")
  both <- exposure_joint(a = arm_ring("cash", 3), b = arm_ring("food", 4))
  expect_refusal(spill_check(toy_reach(arms_study(), exposure = both)), "one arm")
})

test_that("under saturation, the exact test's note says what it cannot see", {
  note <- function(fit) exact_row(exact_test(fit, 1), quiet(spill_effect(fit)))$note
  data <- toy_data()
  data$treated <- +(ave(data$x, data$ward, FUN = rank) <= 1 + data$ward %% 2)
  study <- toy_study(data, design = design_saturation(~ward, ~ (1 + ward %% 2) / 3))
  expect_match(note(toy_reach(study)), "less power; it sees only spillovers between clusters")
  expect_match(note(toy_reach()), "less power$")
})

test_that("a check that cannot be made says why, and the rest go on", {
  data <- toy_data()
  sampler <- design_custom(function(data) sample(data$treated))
  study <- toy_study(transform(data, flat = treated), design = sampler, space = NULL)
  checks <- spill_check(toy_reach(study, y ~ 1, exposure_group(~ id %% 9)), ~ flat + x)
  rows <- tidy(checks)
  unmade <- is.na(rows$estimate) & is.na(rows$p.value)
  expect_setequal(rows$check[unmade], c(
    "half the reach", "double the reach", "unknown shapes", "no controls", "Conley errors",
    "exact test", "placebo: flat"
  ))
  expect_true(all(nzchar(rows$note[unmade])))
  expect_match(printed(checks), "Exact test: not made. .*a custom sampler cannot")
  expect_match(rows$note[rows$check == "leave out a cluster"], "row \\d+ moves it most")
  expect_equal(glance(checks)$unmade, 7)
  expect_no_match(printed(checks), "reach|Conley")
  fit <- toy_reach()
  expect_refusal(spill_check(fit, ~absent), "absent")
  expect_refusal(spill_check(fit, "absent"), "absent")
  expect_refusal(spill_check(fit, 3), "`placebo`")
  expect_refusal(spill_check(fit, levl = 0.9), "levl")
})

test_that("a fit in hops is checked on the network, whatever other space the study has", {
  data <- toy_data(60)
  network <- space_network(data.frame(from = 1:60, to = c(8:60, 1:7)))
  both <- list(space_xy(~east, ~north), network)
  rows_in <- function(space, ...) {
    check_rows(toy_reach(toy_study(data, space = space), exposure = exposure_hops(1:3), ...))
  }
  rows <- rows_in(both)
  expect_true(is.finite(rows[["unknown shapes"]]$estimate))
  expect_equal(rows, rows_in(network))
  rows <- rows_in(both, given = list(near = exposure_ring(3)))
  expect_match(rows[["unknown shapes"]]$note, "`given` mapping that goes by distance")
})

test_that("no check takes back the units that the fit dropped", {
  data <- transform(toy_data(), before = rnorm(90))
  rows_of <- function(data, ...) {
    fit <- toy_reach(toy_study(data), y ~ x | zone, exposure_ring(3, exclude = ~ward), ...)
    rows <- tidy(spill_check(fit, ~ x + before))
    as.list(rows[rows$check != "attrition", ])
  }
  gaps <- transform(data, x = replace(x, 1:30, NA))
  expect_equal(rows_of(gaps), rows_of(data, subset = ~ id > 30))
})

test_that("a category is a placebo by its dummies", {
  data <- transform(toy_data(),
    roof = c("iron", "thatch", "tile")[id %% 3 + 1], sex = factor(id %% 2, labels = c("f", "m")),
    same = "a", commas = sub(".", ",", east, fixed = TRUE), name = paste0("v", id)
  )
  fit <- fixed_fit(toy_parts(data))
  rows <- check_rows(fit, ~ roof + sex + same)
  dummies <- check_rows(fit, ~ I(roof == "iron") + I(roof == "thatch") + I(roof == "tile"))
  expect_equal(rows[["placebo: roof"]]$p.value, dummies[["placebo, joint"]]$p.value)
  expect_equal(rows[["placebo: sex"]]$p.value, spill_test(update(fit, id %% 2 ~ .), "none")$p.value)
  expect_match(rows[["placebo: same"]]$note, "constant")
  expect_refusal(spill_check(fit, ~commas), "`placebo`.*decimal commas")
  expect_refusal(spill_check(fit, "name"), "`placebo`.*90 categories")
  for (bad in list(NA, NA_character_, c("x", NA), "", ~ x[-1], y ~ x)) {
    expect_refusal(spill_check(fit, bad), "`placebo`")
  }
})

test_that("a mapping without a slope gets a reason, and not an estimate of 0", {
  data <- transform(toy_data(60), east = 3 * (id %% 2), north = 0, treated = +(id %% 4 < 2))
  study <- toy_study(data, design = design_complete())
  fit <- suppressWarnings(toy_reach(study, exposure = exposure_ring(c(2, 4))))
  expect_refusal(spill_check(fit), "no slope to check")
  # A lattice of side 2, on which half the reach exposes no one.
  data <- transform(toy_data(), east = 2 * (id %% 10), north = 2 * (id %/% 10))
  checks <- spill_check(toy_reach(toy_study(data), exposure = exposure_ring(3)))
  half <- tidy(checks)[2, ]
  expect_equal(c(half$estimate, half$conf.low, half$changes), rep(NA_real_, 3))
  expect_match(printed(checks), "Half the reach: not made. .* no slope to check")
})

test_that("fixing the mapping is not counted against a rescaled one", {
  checks <- spill_check(toy_reach(toy_study(toy_data(), 99), exposure = exposure_ring(2:5)))
  checks$rows <- checks$rows[c("the fit", "mapping fixed", "half the reach")]
  changes <- function(...) {
    checks$rows <- Map(replace, checks$rows, "p_value", c(...))
    checks$rows <- lapply(checks$rows, replace, "kind", "test")
    tidy(checks)$changes
  }
  expect_equal(changes(0.2, 0.01, 0.01), c(FALSE, NA, FALSE))
  expect_equal(changes(0.2, 0.01, 0.2), c(FALSE, NA, FALSE))
  expect_equal(changes(0.2, 0.2, 0.01), c(FALSE, NA, TRUE))
  expect_equal(changes(0.01, 0.01, 0.2), c(FALSE, NA, TRUE))
})

test_that("the printout says how each check changes the conclusion, and the rows are drawn", {
  checks <- spill_check(toy_reach(toy_study(toy_data(180), 99), exposure = exposure_ring(3)))
  with_row <- function(name, ...) {
    checks$rows <- checks$rows[c("the fit", name)]
    checks$rows[[name]][names(list(...))] <- list(...)
    printed(checks)
  }
  expect_match(with_row("no controls"), " same .* No check changes the conclusion.$")
  ranks <- with_row("outcome's ranks", p_value = 0.2)
  expect_match(ranks, "0.2 +changes .* ranks: the null of no spillovers is not rejected.$")
  expect_no_match(ranks, "*", fixed = TRUE)
  expect_match(with_row("leave out a cluster", limits = c(-1, 5)), "cluster: the range holds 0")
  expect_match(with_row("leave out a cluster", value = 50), "leaves the fit's interval")
  rows <- tidy(checks)
  expect_same(drawn(checks, "point")$x, rows$estimate[!is.na(rows$std.error)])
  expect_lt(tidy(checks, conf.level = 0.8)$conf.high[1], rows$conf.high[1])
  expect_equal(tidy(unserialize(serialize(checks, NULL))), rows)
  skip_if_not_installed("knitr")
  expect_match(knitr::kable(checks), "half the reach", all = FALSE)
  skip_if_not_installed("modelsummary")
  terms <- modelsummary::modelsummary(checks, "data.frame")$term
  expect_true(all(c("Conley errors (not design-based)", "Leave out a cluster") %in% terms))
})

test_that("the default analysis has rows that suit it, and one without the spatial adjustment", {
  data <- toy_data(150)
  data$y <- data$y + 3 * sin(data$east / 3)
  result <- quiet(spillover(y ~ 1, toy_study(data, 99), within = 4))
  rows <- check_rows(result)
  expect_named(rows, c(
    "the fit", "half the reach", "double the reach", "no spatial adjustment", "clustered errors",
    "Conley errors", "leave out a cluster", "leave out a block", "outcome's ranks", "exact test",
    "detectable spillover"
  ))
  columns <- c("estimate", "conf.low", "conf.high")
  expect_same(rows[[1]][columns], subset(tidy(result), term == "spillover")[columns])
  expect_match(rows[["no spatial adjustment"]]$note, "weight of 0.[5-9]")
  table <- data.frame(spillover.p.value = NA_real_, conf.low = c(-1, 1, -1), conf.high = 2)
  kinds <- lapply(c("", "doubt", "doubt"), function(role) new_check_row("estimate", role = role))
  expect_equal(changes_conclusion(table, kinds, 0.95), c(FALSE, NA, FALSE))
  expect_equal(changes_conclusion(table[c(2, 2, 3), ], kinds, 0.95), c(FALSE, FALSE, TRUE))

  # With one member and no adjustment, the slope is that of least squares on the recentred ring.
  data$treated <- sample(rep(0:1, 75))
  study <- toy_study(data, 99, design = design_complete())
  fit <- toy_reach(study, y ~ x, exposure_shapes(4, "ring", "share"))
  map <- searched_map(fit$hypothesis)
  widest <- utils::tail(map$details$members, 1)
  fit <- refitted_shapes(fit, with_members(map, widest, map$details$radii))
  ring <- toy_rings(data, 4)[[1]]
  exposure <- drop(ring %*% (data$treated - 0.5)) / mean(rowSums(ring))
  slope <- coef(lm(y ~ exposure + treated + x, data))[["exposure"]]
  rows <- check_rows(fit)
  expect_same(rows[["no spatial adjustment"]]$estimate, slope, 0.05)
  expect_gt(abs(rows[[1]]$estimate / slope - 1), 0.1)
})

test_that("attrition joins the tests of own treatment and of exposure on being dropped", {
  data <- transform(toy_data(120), treated = sample(rep(0:1, 60)))
  row_of <- function(lost, exposure = exposure_ring(1:3)) {
    data <- transform(data, y = replace(y, lost, NA), lost = +lost)
    study <- toy_study(data, 199, design = design_complete())
    fit <- suppressWarnings(toy_reach(study, exposure = exposure))
    near <- glance(toy_reach(study, lost ~ 1, exposure))$spillover.p.value
    gaps <- abs(drop((lost - mean(lost)) %*% cbind(data$treated, assignments(study))))
    own <- c(mean(gaps > gaps[1] + 1e-9), mean(gaps >= gaps[1] - 1e-9))
    row <- attrition_row(fit)
    expect_gte(row$p_value + 1e-9, min(2 * c(near, own[1]), 1))
    expect_lte(row$p_value - 1e-9, min(2 * c(near, own[2]), 1))
    row
  }
  expect_gt(row_of(data$east < 5)$p_value, 0.05)
  lost <- data$x > 1 | data$treated == 1 & data$x > 0
  row <- row_of(lost)
  shares <- round(100 * tapply(lost, data$treated, mean))
  expect_equal(row$p_value, 0.01)
  expect_match(row$note, sprintf("%d%% of the untreated and %d%% of the tr", shares[1], shares[2]))
  lost <- drop(toy_rings(data, 2)[[1]] %*% data$treated) > 0.6
  row <- row_of(lost, exposure_shapes(4))
  expect_equal(row$p_value, 0.01)
  expect_match(row$note, "p <= 0.005 for exposure")
  expect_false("attrition" %in% names(check_rows(fixed_fit(toy_parts()))))
  fit <- suppressWarnings(toy_reach(toy_study(transform(data, y = ifelse(x > 2, NA, y)), 19,
    design = design_complete()
  )))
  fit$frame <- frame_within(fit$frame, data$treated == 1)
  expect_equal(attrition_row(fit)$p_value, 1 / 20)
  study <- toy_study(transform(data, y = ifelse(x > 1, NA, y)), design = design_complete())
  groups <- quiet(spillover(y ~ 1, study, exposure_ring(3), by = ~.treatment))$columns
  expect_no_match(attrition_row(groups[[2]]$fit)$note, "own treatment")
})

test_that("each group, outcome and arm is checked by itself, on the scale of spillover()", {
  data <- transform(toy_data(240), village = id %% 40, poor = id %/% 40 %% 2 == 0)
  data$treated <- +(data$poor & data$village < 20)
  data$y[!data$poor & data$village < 20 & data$x > 0] <- NA
  study <- toy_study(data, 999, design = design_complete(~village, eligible = ~poor), space = NULL)
  result <- suppressWarnings(quiet(spillover(y ~ 1, study, by = ~poor)))
  checks <- spill_check(result)
  rows <- tidy(checks)
  others <- rows[!rows$by, ]
  gap <- coef(lm(y ~ I(village < 20), data[!data$poor, ]))[[2]]
  expect_same(others$estimate[1], gap, 0.05)
  expect_same(others$estimate[1], subset(tidy(result), term == "spillover")$estimate)
  expect_true(others$changes[others$check == "attrition"])
  expect_match(rows$note[rows$by], "no slope to check")
  expect_match(printed(checks), "0% of the less exposed and [3-6].% of the more.*The fit: no estim")
  expect_equal(glance(checks)$by, c(FALSE, TRUE))
  expect_same(drawn(checks, "point")$x[1], others$estimate[1])

  study <- toy_study(toy_data(60))
  both <- spill_check(quiet(spillover(cbind(y, y2) ~ x, study, exposure_ring(3))))
  alone <- tidy(spill_check(toy_reach(study, y2 ~ x, exposure_ring(3))))
  expect_equal(as.list(subset(tidy(both), outcome == "y2", -outcome)), as.list(alone))
  arms <- spill_check(toy_reach(arms_study(), exposure = exposure_ring(3)))
  expect_equal(glance(arms)$arm, c("cash", "food"))
  skip_if_not_installed("modelsummary")
  expect_true("Leave out a cluster (y2)" %in% modelsummary::modelsummary(both, "data.frame")$term)
  expect_true("The fit (poor = FALSE)" %in% modelsummary::modelsummary(checks, "data.frame")$term)
})

test_that("it gives the same table under a future plan", {
  skip_on_cran()
  skip_if_not_installed("future.apply")
  fit <- toy_reach()
  wanted <- tidy(spill_check(fit, ~x))
  before <- future::plan("multisession", workers = 2)
  on.exit(future::plan(before))
  expect_equal(tidy(spill_check(fit, ~x)), wanted)
})
