test_that("the support test and BIC follow their definitions", {
  toy <- index_toy(2, c(0.6, 0.4, 0))
  support <- spill_support(y ~ x, toy$study, toy$map)
  minima <- sapply(1:3 * 1.5, function(edge) {
    as.data.frame(spill_gmm(y ~ x, toy$study, exposure_index(0:3 * 1.5, edge)))$statistic
  })
  table <- as.data.frame(support)
  expect_named(table, c("support", "statistic", "df", "p.value"))
  expect_same(table$statistic, pmax(minima - minima[3], 0), 1e-3)
  expect_equal(table$p.value, c(pchisq(table$statistic[1:2], 2:1, lower.tail = FALSE), 1))
  expect_equal(support$selected, table$support[which(table$p.value > 0.05)[1]])
  expect_length(coef(support), support$selected / 1.5)
  bands <- sapply(toy$annuli, function(x) x[, 1])
  bic <- sapply(1:3, function(m) BIC(lm(y ~ x + treated + bands[, 1:m], toy$data)))
  expect_same(diff(summary(support)$bic), diff(bic))
  expect_equal(glance(support)$bic, 1.5 * which.min(bic))
  expect_same(coef(update(support$fits[[2]])), coef(support$fits[[2]]), 1e-2)
  expect_match(printed(support), "BIC would choose")
  expect_match(printed(support$fit), "Weight of .* out to")
  expect_refusal(spill_support(y ~ x, toy$study, exposure_ring(1:2)), "exposure_index")
})

test_that("effects, policies and combinations follow the support path", {
  support <- example_support()
  path <- spill_effect(support, received = ~received)
  expect_equal(tidy(path)$support, rep(c(2, 4, 6), each = 2))
  alone <- spill_effect(support$fit, received = ~received)
  expect_equal(
    list(coef(path), vcov(path), confint(path), nobs(path)),
    list(coef(alone), vcov(alone), confint(alone), 8000)
  )
  expect_equal(sapply(path$items, `[[`, "uncertainty"), c("fixed", "delta", "delta"))
  expect_false(isTRUE(all.equal(vcov(alone), vcov(update(alone, uncertainty = "fixed")))))
  policy <- suppressWarnings(spill_policy(path))
  expect_equal(coef(policy), coef(suppressWarnings(spill_policy(alone))))
  doubled <- spill_combine(~ 2 * a, a = policy)
  expect_same(as.data.frame(doubled)$conf.low, 2 * as.data.frame(policy)$conf.low, 1e-6)
  expect_equal(glance(path)$support, support$selected)
  expect_match(printed(path), "at each support")
  expect_refusal(spill_combine(~ a / b, a = policy, b = alone), "same supports")
})

test_that("a split selects on one half and estimates on the other", {
  study <- example_study()
  support <- example_support(study = study)
  split <- spill_split(support, ~sublocation,
    times = 3, seed = 1, recenter = TRUE, covariance = cov_cluster(~sublocation)
  )
  households <- spill_example("households")
  half <- split$halves[[1]]
  selecting <- split$group %in% half$groups
  expect_length(half$groups, 34)
  expect_equal(example_support(study = study, subset = selecting)$selected, half$support)

  skip_if_not_installed("sandwich")
  villages <- spill_example("transfers")[households$village, ]
  index <- exposure_index(c(0, 2, 4, 6), half$support, ~population)
  households <- cbind(households, exposures(study, index, households, at = as.vector(half$theta)))
  households$own <- villages$treated * villages$amount
  households$mean_own <- summary(study)$probability[households$village] * villages$amount
  model <- lm(spending ~ own + exposure + expected + mean_own + baseline, households[!selecting, ])
  error <- sqrt(diag(sandwich::vcovCL(model, villages$sublocation[!selecting], type = "HC0")))
  expect_same(split$estimates$conf.high[1:2], (coef(model) + qnorm(0.975) * error)[2:3])
  expect_equal(unname(coef(split)[2]), median(split$estimates$estimate[c(2, 4, 6)]))
  expect_equal(confint(split)[2, 1], median(split$estimates$conf.low[c(2, 4, 6)]))
  expect_equal(summary(suppressWarnings(spill_policy(split)))$term, "policy")
  expect_match(printed(split), "medians over 3 splits")
  expect_refusal(spill_split(support, ~eligible), "four groups")
})

# Several outcomes and subsets ---------------------------------------------------------------------

two_supports <- function() {
  toy <- index_toy(2, c(0.6, 0.4, 0))
  toy$data$near <- toy$data$x + 6 * toy$annuli[[1]][, 1] + rnorm(240, 0, 0.5)
  toy$data$near[1:5] <- NA
  toy$study <- toy_study(toy$data, 79, design_complete())
  toy$supports <- quiet(spill_support(cbind(y, near) ~ x, toy$study, toy$map))
  toy
}

by_status <- list(treated = ~ treated == 1, untreated = ~ treated == 0)

test_that("each of several outcomes selects its own support", {
  toy <- two_supports()
  supports <- toy$supports
  expect_equal(glance(supports)$selected, c(3, 1.5))
  expect_equal(tidy(supports$near), tidy(quiet(spill_support(near ~ x, toy$study, toy$map))))
  halves <- oracle_bands(toy$distance, 0:6 * 0.75, toy$w, 1, toy$self)
  minima <- sapply(supports$y$fits, function(fit) {
    index <- toy$index(c(coef(fit), 0, 0)[1:3])
    oracle_test(oracle_scores(toy$data$y, list(toy$w, index), halves, toy$data$x), 1:240)$statistic
  })
  table <- tidy(supports)
  expect_same(table$statistic[table$outcome == "y"], pmax(minima - minima[3], 0), 1e-5)
  expect_same(tidy(supports, table = "selected"), table[c(2, 4), ])
  expect_equal(nobs(supports), c(y = 240, near = 235))
  expect_equal(quiet(update(supports$near$fit))$frame$outcome, "near")
  expect_match(printed(supports), "in 2 fits.* y 3.0 .* near 1.5 ")
  expect_length(charts_of(supports, 0.95), 2)
})

test_that("outcomes and subsets make one table, of the selected support and the narrowest", {
  toy <- two_supports()
  paths <- suppressWarnings(quiet(plain_effect(toy$supports)))
  policies <- suppressWarnings(spill_policy(paths, subset = by_status))
  expect_named(policies, c("y: treated", "y: untreated", "near: treated", "near: untreated"))
  table <- tidy(policies, table = "selected")
  expect_equal(table$subset, rep(names(by_status), 2))
  effects_at <- function(index) {
    terms <- list(toy$w, index)
    gain <- sapply(terms, function(term) term[, 1]) %*% oracle_effect(toy, terms)$coef
    rev(tapply(gain, toy$data$treated, mean))
  }
  selected <- effects_at(toy$index(c(coef(toy$supports$y), 0)))
  narrowest <- effects_at(toy$annuli[[1]])
  expect_same(table$estimate[1:2], c(selected))
  expect_same(table$narrowest.estimate[1:2], c(narrowest))
  expect_same(table$change.estimate, c(selected - narrowest, 0, 0))
  expect_same(table$narrowest.std.error[2], sqrt(c(vcov(policies[[2]]$items[[1]]))))
  expect_equal(table$support.p.value[1], tidy(toy$supports$y)$p.value[2])
  expect_equal(
    glance(policies)$spillover.p.adjusted, rep(glance(toy$supports)$spillover.p.adjusted, each = 2)
  )
  expect_match(printed(policies), "narrowest y: treated .* 3 .*Narrowest support: 1.5")
  expect_refusal(spill_policy(paths, subset = unname(by_status)), "a name of its own")

  charts <- charts_of(policies, 0.95)
  expect_length(charts, 4)
  points <- Filter(function(mark) mark$kind == "point", charts[[1]]$marks)
  expect_equal(sapply(points, `[[`, "label"), names(by_status))
  expect_same(points[[2]]$data$y, tidy(policies[[2]])$estimate)

  skip_if_not_installed("modelsummary")
  shown <- modelsummary::modelsummary(policies, "data.frame", fmt = 6, statistic = NULL)
  expect_equal(shown$term[1:2], c("y, treated", "y, untreated"))
  expect_same(as.numeric(shown[1:4, 4]), table$estimate, 1e-5)
  expect_true("Selected support (near)" %in% shown$term)
})

test_that("several outcomes' splits are each outcome's own, and join their paths' figure", {
  toy <- two_supports()
  medians <- function(support) {
    split <- spill_split(support, ~ward, times = 2, seed = 1)
    spill_policy(split, subset = by_status)
  }
  splits <- suppressWarnings(quiet(medians(toy$supports)))
  alone <- suppressWarnings(quiet(medians(toy$supports$near)))
  expect_same(coef(splits)[3:4], coef(alone))
  expect_match(printed(splits), "medians over 2 splits")
  diamonds <- drawn(alone, "point", "untreated, median over splits")
  expect_same(diamonds$y, coef(alone$untreated))
  expect_refusal(plot(toy$supports, split = splits), "list of paths")
})

test_that("each arm selects its own support", {
  study <- arms_study(toy_arms(150))
  supports <- suppressWarnings(quiet(spill_support(y ~ x, study, exposure_index(c(0, 2, 4)))))
  food <- exposure_index(c(0, 2, 4), arm = "food")
  alone <- suppressWarnings(quiet(spill_support(y ~ x, study, food)))
  expect_equal(tidy(supports$food), tidy(alone))
  expect_named(suppressWarnings(quiet(spill_effect(supports))), c("cash", "food"))
})
