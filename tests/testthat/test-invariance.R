# Seeded random studies, each said in two ways that mean the same. They need no oracle.

invariance_seeds <- function() if (identical(Sys.getenv("NOT_CRAN"), "true")) 1:20 else 1

# Runs `pair()` under each seed. It gives two results, whose numbers must agree.
expect_invariant <- function(pair, tolerance = 1e-6) {
  for (seed in invariance_seeds()) {
    set.seed(seed)
    found <- suppressWarnings(quiet(pair()))
    testthat::expect_equal(found[[2]], found[[1]],
      tolerance = tolerance, ignore_attr = TRUE, label = paste("the second way under seed", seed)
    )
    testthat::expect_true(any(is.finite(unlist(found[[1]]))))
  }
}

varied_data <- function() toy_data(one_of(60, 90, 150), sample.int(1e6, 1))

varied_study <- function(data, ...) {
  design <- one_of(design_complete(~ward, ~zone), design_complete(), design_bernoulli(0.4, ~ward))
  toy_study(data, 39, design, ...)
}

# A fit by either function, with the same weights and formula whatever its study and map.
varied_fitter <- function() {
  fit <- one_of(spill_reach, spill_reach, spill_gmm)
  formula <- one_of(y ~ 1, y ~ x, y ~ x | zone)
  weights <- one_of(NULL, ~weight)
  function(study, exposure, ...) fit(formula, study, exposure, weights = weights, ...)
}

limits_of <- function(x) tidy(x)[c("estimate", "conf.low", "conf.high")]

all_numbers <- function(fit) {
  effect <- spill_effect(fit)
  list(as.data.frame(fit)[c("statistic", "p.value")], glance(fit), limits_of(effect))
}

test_that("two spellings of one model give one fit", {
  models <- list(
    c(
      ~ .treatment * .exposure, ~ .treatment + factor(.treatment):.exposure,
      ~ factor(.treatment) / .exposure, ~ .treatment + .exposure + I(.treatment * .exposure),
      ~ .treatment + .exposure + I((1 - .treatment) * .exposure),
      ~ .treatment + ifelse(.treatment == 0, .exposure, 0) + .treatment:.exposure
    ),
    c(
      ~ .treatment * log1p(.exposure), ~ .treatment + factor(.treatment):log1p(.exposure),
      ~ I(1 - .treatment) * log1p(.exposure)
    ),
    c(
      ~ .treatment + .treatment:.exposure, ~ .treatment + I(.treatment * .exposure),
      ~ I(.treatment == 1) + ifelse(.treatment == 1, .exposure, 0)
    ),
    c(~ .treatment + .exposure, ~ I(.treatment + .exposure) + I(.treatment - .exposure))
  )
  expect_invariant(function() {
    ring <- exposure_ring(one_of(3, 2:4), exclude = one_of(NULL, ~ward))
    fit <- varied_fitter()(varied_study(varied_data()), ring)
    recenter <- one_of(NULL, "own")
    policy <- function(formula) {
      effect <- spill_effect(fit, formula, recenter = recenter)
      lapply(list(1, "observed"), function(rule) limits_of(spill_policy(effect, rule)))
    }
    list(
      lapply(models, function(spellings) policy(spellings[[1]])),
      lapply(models, function(spellings) policy(sample(spellings[-1], 1)[[1]]))
    )
  })
})

test_that("two storages of one matrix give one fit", {
  skip_if_not_installed("Matrix")
  expect_invariant(function() {
    data <- varied_data()
    n <- nrow(data)
    dense <- (toy_distance(data) <= 4 & !diag(n)) / (1 + toy_distance(data))
    at <- which(dense > 0, arr.ind = TRUE)
    half <- Matrix::spMatrix(n, n, at[, 1], at[, 2], dense[at] / 2)
    shuffled <- sample(n)
    other <- one_of(
      half + Matrix::t(half), Matrix::Matrix(dense, sparse = TRUE),
      Matrix::Matrix(dense, sparse = FALSE), `diag<-`(dense, Inf),
      `dimnames<-`(dense, list(data$id, data$id))[shuffled, rev(shuffled)],
      data.frame(unit = at[, 1], source = at[, 2], weight = dense[at])[sample(nrow(at)), ]
    )
    study <- varied_study(data)
    fit <- varied_fitter()
    scale <- one_of("sum", "share")
    lapply(list(dense, other), function(x) all_numbers(fit(study, exposure_weights(x, 1, scale))))
  })
})

test_that("relabelled arms give one fit", {
  expect_invariant(function() {
    data <- toy_arms(one_of(90, 150), sample.int(1e6, 1))
    draws <- assignments(arms_study(data, 39))
    fit <- varied_fitter()
    names <- c("none", "cash", "food")
    new <- one_of(c("0", "+10%", "-10%"), c("z", "b", "a"), c("Control", "cr\u00e9dit", "credit 2"))
    lapply(list(names, new), function(labels) {
      relabel <- function(x) replace(x, TRUE, labels[match(x, names)])
      data$arm <- factor(relabel(data$arm), sample(labels))
      study <- toy_study(data, 39, design_draws(relabel(draws), ~ward),
        treatment = ~arm, control = labels[1]
      )
      effect <- spill_effect(fit(study, exposure_ring(3)))
      lapply(labels[-1], function(arm) limits_of(spill_policy(effect, arm)))
    })
  })
})

test_that("relabelled periods give one fit", {
  expect_invariant(function() {
    data <- toy_panel(one_of(45, 60), sample.int(1e6, 1))
    fit <- varied_fitter()
    ring <- exposure_ring(one_of(4, 3:5), lag = one_of(0, 1, 1))
    waves <- c("baseline", "midline", "endline")
    new <- one_of(
      2019:2021, c("t-3", "t-2", "t-1"), c("wave 9", "wave 10", "wave 11"), factor(waves, waves),
      factor(c("wave 9", "wave 10", "wave 11")), c("11.2021", "12.2021", "01.2022"),
      as.Date(c("2019-11-30", "2019-12-01", "2020-01-01")), factor(month.abb[1:3])
    )
    lapply(list(1:3, new), function(periods) {
      all_numbers(fit(panel_study(transform(data, wave = periods[wave]), draws = 39), ring))
    })
  })
})

test_that("a constant added to an exposure changes nothing", {
  expect_invariant(tolerance = 1e-4, function() {
    data <- varied_data()
    study <- varied_study(data)
    rings <- toy_rings(data, 1:4)
    grid <- one_of(3, 2:4)
    fit <- varied_fitter()
    before <- options(spillgmm.single = one_of(TRUE, FALSE))
    on.exit(options(before))
    lapply(c(1, one_of(-30, 1000, 1e5)), function(level) {
      all_numbers(fit(study, exposure_custom(function(w, r) level + rings[[r]] %*% w, grid)))
    })
  })
})
