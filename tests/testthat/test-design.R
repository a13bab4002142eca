# `law` gives each assignment's probability, named by its digits.
expect_law <- function(data, design, law) {
  study <- spill_study(data, ~w, design, draws = 20000, seed = 1)
  drawn <- table(apply(assignments(study), 2, paste, collapse = ""))
  law <- law[law > 0]
  testthat::expect_setequal(names(drawn), names(law))
  testthat::expect_gt(chisq.test(drawn[names(law)], p = law)$p.value, 0.001)

  listed <- spill_study(data, ~w, design, draws = "all")
  names <- apply(cbind(data$w, assignments(listed)), 2, paste, collapse = "")
  weight <- listed$assignments$weight
  weight <- if (is.null(weight)) rep(1, length(names)) else weight
  testthat::expect_equal(setNames(weight / sum(weight), names)[names(law)], law)
  testthat::expect_length(names, length(law))
}

law_of <- function(n, prob, values = 0:1) {
  all <- as.matrix(expand.grid(rep(list(values), n)))
  law <- setNames(apply(all, 1, prob), apply(all, 1, paste, collapse = ""))
  law / sum(law)
}

test_that("a complete design follows its exact law", {
  data <- data.frame(
    w = c(1, 1, 0, 0, 1, 0, 1), cluster = c(1, 1, 2, 3, 4, 5, 6), block = c(1, 1, 1, 1, 2, 2, 2)
  )
  expect_law(data, design_complete(~cluster, ~block), law_of(7, function(w) {
    w[1] == w[2] && sum(w[2:4]) == 1 && sum(w[5:7]) == 2
  }))
  expect_law(data, design_complete(eligible = ~ cluster %in% 2:5), law_of(7, function(w) {
    all(w[c(1, 2, 7)] == 1) && sum(w[3:6]) == 1
  }))
  expect_law(data[3:7, ], design_complete(prob = 0.46), law_of(5, function(w) {
    (sum(w) == 2) * 0.7 + (sum(w) == 3) * 0.3
  }))
  doses <- data.frame(w = c(0, 3, 3, 2))
  expect_law(doses, design_complete(), law_of(4, values = c(0, 2, 3), function(w) {
    all(sort(w) == c(0, 2, 3, 3))
  }))
})

test_that("a Bernoulli design follows its exact law", {
  data <- data.frame(w = c(1, 1, 0, 1, 0), p = c(0.3, 0.3, 0.6, 1, 0.5), cluster = c(1, 1, 2, 3, 4))
  expect_law(data, design_bernoulli(~p, ~cluster), law_of(5, function(w) {
    (w[1] == w[2]) * prod(dbinom(w[-1], 1, data$p[-1]))
  }))
})

test_that("a saturation design follows its exact law", {
  data <- data.frame(
    w = c(1, 0, 0, 1, 1, 0), group = c(1, 1, 1, 2, 2, 3), block = c(1, 1, 1, 1, 1, 2)
  )
  data$share <- c(0.25, 0.8, 0.5)[data$group]
  within <- function(w, share) {
    max(0, 1 - abs(sum(w) - share * length(w))) / choose(length(w), sum(w))
  }
  expect_law(data, design_saturation(~group, ~share, ~block), law_of(6, function(w) {
    within(w[1:3], 0.25) * within(w[4:5], 0.8) + within(w[1:3], 0.8) * within(w[4:5], 0.25)
  }))
})

test_that("a randomizr declaration follows its exact law", {
  skip_if_not_installed("randomizr")
  skip_on_cran()
  data <- data.frame(w = c(1, 1, 0, 0, 0), cluster = c(1, 1, 2, 3, 4))
  declaration <- randomizr::declare_ra(clusters = data$cluster, m = 1)
  expect_law(data, declaration, law_of(5, function(w) w[1] == w[2] && sum(w[-1]) == 1))
  expect_refusal(spill_study(data, ~w, randomizr::declare_ra(5, num_arms = 3)), "two arms")
  expect_refusal(spill_study(data, ~ 1 - c(1, 0, 0, 0, 0), declaration), "varies inside")
})

test_that("supplied and custom draws are kept as they are", {
  data <- toy_data()
  binary <- matrix(rbinom(90 * 37, 1, 0.4), 90)
  mixed <- cbind(binary, 0.4)
  doses <- transform(data, treated = treated * runif(90, 0.9, 1))
  expect_equal(assignments(toy_study(data, design = design_draws(binary))), binary)
  expect_equal(assignments(toy_study(doses, design = design_draws(mixed))), mixed)
  expect_refusal(toy_study(data, design = design_draws(cbind(data$id, binary))), "column 1\\.")
  rownames(binary) <- 90:1
  expect_note(named <- toy_study(data, design = design_draws(binary)), "Matching the names")
  expect_same(assignments(named), binary[90:1, ])
  study <- toy_study(data, 40, design_custom(function(data) sample(data$treated)))
  set.seed(1)
  expect_equal(assignments(study), replicate(40, sample(data$treated)))
  expect_refusal(toy_study(data, design = design_draws(t(binary))), "Transpose")
  expect_refusal(toy_study(data, design = design_draws(replace(binary, 5, NA))), "row 5")
  expect_refusal(toy_study(data, design = design_custom(function(data) 1)), "each of the 90")
  expect_refusal(toy_study(data, "all", design_custom(function(data) 1)), "listed")
})

test_that("a seed leaves the caller's stream alone, and set.seed() governs without one", {
  data <- toy_data()
  draw <- function(...) assignments(spill_study(data, ~treated, design_complete(), draws = 20, ...))
  set.seed(5)
  before <- .Random.seed
  seeded <- draw(seed = 2)
  expect_identical(.Random.seed, before)
  first <- draw()
  expect_false(identical(draw(), first))
  set.seed(5)
  expect_identical(draw(), first)
  kinds <- RNGkind("L'Ecuyer-CMRG")
  expect_identical(draw(seed = 2), seeded)
  expect_equal(RNGkind(kinds[1])[1], "L'Ecuyer-CMRG")
})

test_that("an impossible assignment is refused", {
  data <- toy_data()
  impossible <- "could not have made this assignment"
  mixed <- transform(data, treated = replace(treated, 1, 1 - treated[1]))
  expect_refusal(toy_study(mixed), paste0(impossible, ": `treatment` varies inside `cluster`"))
  expect_refusal(toy_study(mixed, design = design_bernoulli(0.4, ~ward)), impossible)
  expect_refusal(toy_study(data, design = design_complete(~ward, ~ id %% 2)), "`block` varies")
  expect_refusal(toy_study(data, design = design_complete(prob = 0.7)), impossible)
  expect_refusal(toy_study(data, design = design_bernoulli(~ (zone - 1) / 2)), "`prob` is 0")
  expect_refusal(toy_study(data, design = design_saturation(~zone, ~ (zone - 1) / 2)), impossible)
  expect_refusal(
    toy_study(data, design = design_saturation(~zone, ~ id / 100)), "`saturation` varies"
  )
  expect_refusal(
    toy_study(data, design = design_bernoulli(0.4), treatment = ~size), "neither 0 nor 1"
  )
  expect_refusal(toy_study(data, design = design_complete(block = ~treated)), "nothing to learn")
  expect_refusal(toy_study(data, treatment = NULL), "needs `prob`")
  expect_refusal(design_bernoulli(1.2), "between 0 and 1")
})

test_that("an unlikely assignment warns", {
  data <- toy_data()
  expect_caution(toy_study(data, design = design_bernoulli(0.1)), "almost never")
  rare <- data.frame(w = rep(1:0, c(1, 13)))
  expect_no_condition(spill_study(rare, ~w, design_bernoulli(0.1), draws = "all"))
  expect_no_condition(toy_study(data, design = design_saturation(~zone, 0.5)))
  expect_caution(toy_study(data, design = design_saturation(~zone, 0.1)), "far from `saturation`")
})

test_that("a design without blocks is summarized as one block", {
  summary <- summary(toy_study(design = design_bernoulli(0.4, ~ward)), radius = 1)
  expect_equal(summary$blocks[2:4], data.frame(sources = 90, clusters = 30, treated = 36))
  nearest <- apply(toy_distance(toy_data()) + diag(Inf, 90), 1, min)
  expect_equal(summary$nearest, nearest)
  expect_equal(summary$isolated$sources, c(sum(nearest > 1), 0))
})

test_that("a block of one, and a block with no controls, never change", {
  data <- toy_data()
  data$block <- ifelse(
    data$id == 1, "alone", ifelse(data$treated == 1 & data$id < 30, "all", "rest")
  )
  study <- toy_study(data, design = design_complete(block = ~block))
  expect_true(all((assignments(study) == data$treated)[data$block != "rest", ]))
  expect_equal(summary(study)$fixed, sum(data$block != "rest"))
  expect_true(all(is.finite(as.data.frame(toy_fit(study))$p.value)))
})

test_that("too few draws are refused with the number needed", {
  expect_refusal(toy_fit(toy_study(draws = 10)), "at least 19")
  expect_refusal(toy_fit(toy_study(draws = 25), moments = moments_bands(0:30)), "at least 37")
  expect_refusal(confidence_set(toy_fit(), 0.999), "at least 999")
})

test_that("draws that are named by id are matched to the sources", {
  data <- transform(toy_data(), id = id + 1000)
  drawn <- `rownames<-`(assignments(toy_study(data)), data$id)
  expect_same(assignments(quiet(toy_study(data, design = design_draws(drawn[90:1, ])))), drawn)
})
