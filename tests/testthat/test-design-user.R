sampled <- function(sampler, data = toy_data(), cluster = NULL, ...) {
  assignments(quiet(toy_study(data, design = design_custom(sampler, cluster), ...)))
}

supplied <- function(draws, data = toy_data(), cluster = NULL, ...) {
  assignments(quiet(toy_study(data, design = design_draws(draws, cluster), ...)))
}

test_that("draws that a seed has fixed are refused", {
  data <- toy_data()
  shuffle <- function(data) sample(data$treated)
  first <- function(data) {
    set.seed(7)
    shuffle(data)
  }
  last <- function(data) {
    on.exit(set.seed(7))
    shuffle(data)
  }
  hidden <- function(data) spillgmm:::with_seed(7, shuffle(data))
  few <- function(data) spillgmm:::with_seed(sample(3, 1), shuffle(data))
  in_part <- function(data) c(hidden(data[1:45, ]), shuffle(data[46:90, ]))
  for (sampler in c(first, last, hidden, few, in_part)) {
    expect_refusal(sampled(sampler, data), "set.seed")
    expect_refusal(supplied(replicate(59, sampler(data)), data), "set.seed")
  }
  listed <- cbind(data$treated, replicate(30, first(data)))
  expect_refusal(toy_study(data, "all", design_draws(listed)), "2 distinct assignments in 31")
  expect_refusal(sampled(first, data, treatment = NULL), "own seed")
  expect_refusal(spill_policy(spill_effect(toy_fit()), design_custom(first), 0), "own seed")
})

test_that("small designs, rare treatment and a seed for each draw pass", {
  small <- transform(toy_data()[1:4, ], treated = c(0, 1, 1, 0))
  expect_setequal(colSums(sampled(function(data) sample(data$treated), small)), 2)
  rare <- data.frame(id = 1:3000, treated = rep(1:0, c(30, 2970)))
  expect_no_warning(sampled(function(data) sample(data$treated), rare, space = NULL))
  seed <- 0
  counting <- function(data) {
    set.seed(seed <<- seed + 1)
    sample(data$treated)
  }
  expect_equal(ncol(unique(sampled(counting), MARGIN = 2)), 59)
})

test_that("draws and the treatment agree on whether clusters are whole", {
  data <- toy_data()
  whole <- function(data) sample(rep(0:1, 15))[data$ward]
  sorted <- function(data) whole(data)[order(data$ward)]
  expect_refusal(sampled(sorted, data, ~ward), "result varies inside `cluster`.*order of the rows")
  expect_refusal(supplied(replicate(30, sorted(data)), data, ~ward), "`draws` varies inside")
  data$treated <- sample(data$treated)
  expect_refusal(sampled(whole, data, ~ward), "`treatment` varies inside")
  expect_no_warning(sampled(function(data) sample(data$treated), data, ~ward))
})

test_that("a sampler's names are matched, unless it only shuffles them", {
  data <- transform(toy_data(), id = paste0("v", id))
  drawn <- assignments(toy_study(data))
  for (order_of in c(function() 90:1, function() sample(90), function() 1:90)) {
    k <- 0
    named <- function(data) stats::setNames(drawn[, k <<- k + 1], data$id)[order_of()]
    expect_equal(sampled(named, data), drawn)
    k <- 0
    study <- quiet(spill_study(data, ~treated, design_custom(named), draws = 59))
    expect_equal(assignments(study), drawn)
  }
  by_number <- function(data) stats::setNames(sample(data$treated), 1:90)
  expect_refusal(sampled(by_number, toy_data()[90:1, ]), "could be row numbers")
  shuffled <- sampled(function(data) sample(stats::setNames(data$treated, data$id)), data)
  expect_equal(shuffled, sampled(function(data) sample(data$treated), data))
})

test_that("draws may be written as the treatment is", {
  data <- toy_data()
  wanted <- sampled(function(data) sample(data$treated), data)
  check <- function(words, treatment = ~arm, ...) {
    data$arm <- words[data$treated + 1]
    expect_equal(sampled(function(x) sample(x$arm), data, treatment = treatment, ...), wanted)
    written <- array(as.vector(words)[wanted + 1], dim(wanted))
    expect_equal(supplied(written, data, treatment = treatment, ...), wanted)
  }
  check(c("Control", "Treatment"))
  check(factor(c("control", "cash")))
  check(c("B", "A"), ~ arm == "A")
  check(c(2, 1), ~ arm == 1)
  check(c("no", "yes"), ~treated)
  check(c("B", "A"), control = "B")
  expect_refusal(sampled(function(data) sample(data$treated) + 1, data), "holds \"2\"")
  expect_refusal(sampled(function(data) sample(c("a", "b"), 90, TRUE), data), "holds \"[ab]\"")
  expect_refusal(supplied(replace(ifelse(wanted, "yes", "no"), 95, " "), data), "missing.*row 5")
  skip_if_not_installed("haven")
  check(haven::labelled(c(2, 1), c(Treated = 1, Control = 2)))
})

test_that("a full list of assignments counts the observed one once", {
  data <- transform(toy_data(), ward = (ward - 1) %/% 4 + 1)
  data$treated <- data$ward %% 2
  every <- apply(utils::combn(8, 4), 2, function(wards) +(data$ward %in% wards))
  effect <- function(design, draws = 59) {
    study <- quiet(toy_study(data, draws, design))
    coef(suppressWarnings(spill_effect(toy_reach(study, exposure = exposure_ring(3)))))
  }
  expect_equal(effect(design_draws(every, ~ward)), effect(design_complete(~ward), "all"))
})

test_that("draws that treat every source equally often keep the direct effect", {
  data <- toy_data()
  half <- replicate(30, sample(rep(0:1, 45)))
  data$treated <- sample(rep(0:1, 45))
  fit <- toy_reach(toy_study(data, design = design_draws(cbind(half, 1 - half))),
    exposure = exposure_ring(3)
  )
  data$e <- exposures(fit)$exposure
  data$mean <- exposures(fit)$expected
  wanted <- coef(lm(y ~ treated + e + x + I(mean - e / 61), data))[2:3]
  expect_same(coef(suppressWarnings(spill_effect(fit, recenter = TRUE)))[1], wanted[1], 0.02)
  expect_false(anyNA(coef(suppressWarnings(spill_effect(fit)))))
})
