crossed_data <- function() {
  data <- toy_data(240)
  data[c("a", "b", "c")] <- lapply(c(4, 3, 2), sample, size = 240, replace = TRUE)
  data$g <- as.vector(oracle_exposure(toy_distance(data) <= 3, data$treated, 1, diag(240)))
  data
}

test_that("fixed effects have the algebra of a model formula", {
  data <- crossed_data()
  study <- toy_study(data)
  data[c("a", "b", "c")] <- lapply(data[c("a", "b", "c")], factor)
  cases <- list(
    c(y ~ x | a * b * c, ~ a:b:c), c(y ~ x | a / b / c, ~ a:b:c), c(y ~ x | a^b^c, ~ a:b:c),
    c(y ~ x | (a + b + c)^2, ~ (a + b + c)^2), c(y ~ x | a * (b + c), ~ a * (b + c)),
    c(y ~ x | a + b - 1, ~ a + b), c(y ~ x | a * b - a:b, ~ a + b), c(y ~ x | b %in% a, ~ a:b),
    c(y ~ x | 0, ~1), c(y ~ x | factor(a) * factor(b), ~ a:b), c(y ~ x | a^b + c, ~ a:b + c),
    c(y ~ x | a %in% c(1, 2), ~ I(a %in% 1:2)), c(y ~ x | a / 2, ~a)
  )
  for (case in cases) {
    effect <- spill_effect(toy_fit(study, case[[1]], exposure_ring(3)), recenter = FALSE)
    expected <- lm(update(case[[2]], y ~ treated + g + x + .), data)
    expect_same(coef(effect), coef(expected)[2:3])
  }
  expect_refusal(toy_fit(study, y ~ x | a - b), "`I\\(\\)`")
})

test_that("in a design, every operator means combinations", {
  data <- transform(crossed_data(), cell = paste(a, b, c))
  drawn <- function(block) assignments(toy_study(data, design = design_complete(block = block)))
  for (block in c(~ a / b / c, ~ a * b * c, ~ a + b:c, ~ a^b^c, ~ 100 * a + 10 * b + c)) {
    expect_equal(drawn(block), drawn(~cell))
  }
  data$first <- c("p / q", "p")[data$c]
  data$second <- c("r", "q / r")[data$c]
  expect_equal(drawn(~ first + second), drawn(~c))
})

test_that("a grouping of one value is flagged", {
  name <- "zone"
  expect_refusal(toy_fit(formula = y ~ x | name), "one string \"zone\"")
  expect_refusal(toy_study(design = design_complete(block = ~name)), "one string")
  expect_caution(toy_fit(formula = y ~ x | id > 0), "one group")
  expect_no_warning(toy_study(design = design_complete(~ward, ~1)))
})

test_that("clustering in several ways agrees with sandwich and fixest", {
  skip_if_not_installed("sandwich")
  data <- transform(crossed_data(), row = id %% 20, column = (id - 1) %/% 12, third = id %% 77)
  fit <- toy_fit(toy_study(data), exposure = exposure_ring(3))
  effect <- function(cluster, ...) {
    spill_effect(fit, recenter = FALSE, covariance = cov_cluster(cluster), ...)
  }
  model <- lm(y ~ treated + g + x, data)
  for (ways in c(~ row + column, ~ row + column + third)) {
    expect_same(vcov(effect(ways)), sandwich::vcovCL(model, ways, type = "HC0")[2:3, 2:3])
  }
  combined <- sandwich::vcovCL(model, paste(data$row, data$a), type = "HC0")[2:3, 2:3]
  expect_same(vcov(effect(~ row:a)), combined)
  expect_same(vcov(effect(~ 10 * row + a)), combined)
  twice <- spill_combine(
    ~ a[2] + b[2], a = effect(~ row + column), b = effect(~ row + column, step = 1)
  )
  expect_same(vcov(twice), 4 * vcov(effect(~ row + column))[2, 2])
  expect_caution(spill_effect(fit, covariance = cov_placebo(~ row + a)), "combinations")
  skip_if_not_installed("fixest")
  theirs <- fixest::feols(y ~ treated + g + x, data,
    cluster = ~ row + column, ssc = fixest::ssc(adj = FALSE, cluster.df = "conventional")
  )
  expect_same(vcov(effect(~ row + column)), vcov(theirs)[2:3, 2:3])
})

test_that("formula operators cross groups, and do no arithmetic on them", {
  study <- toy_study(transform(toy_data(), year = id %% 5 + 1))
  fit <- function(formula) tests_of(ring_fit(study, formula = formula))
  expect_equal(fit(y ~ x | zone * year), fit(y ~ x | zone^year))
  expect_equal(fit(y ~ x | (zone + year)), fit(y ~ x | zone + year))
  expect_refusal(fit(y ~ x | ward[year]), "varying slopes")
})
