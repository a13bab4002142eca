spill_policy <- without_advice("spill_policy")

# The assignments of a fit of one arm, or of some pooled, with the observed one first.
fit_draws <- function(fit) unpack_assignments(fit_study(fit)$assignments)

arm_case <- function(data, w, radii = 2:5, ...) {
  list(
    y = data$y, w = w, kernels = toy_rings(data, radii), own = seq_len(nrow(data)),
    cluster = data$ward, ...
  )
}

test_that("two arms give the numbers of a plain treatment", {
  data <- transform(toy_data(), arm = ifelse(treated == 1, "cash", "none"))
  plain <- toy_reach(toy_study(data))
  for (arm in list(NULL, "cash")) {
    fit <- toy_reach(arms_study(data), exposure = exposure_ring(1:5, ~size, arm = arm))
    expect_identical(as.data.frame(fit), as.data.frame(plain))
  }
  expect_same(
    tidy(spill_policy(spill_effect(fit), "cash", "none")),
    tidy(spill_policy(spill_effect(plain), 1))
  )
  coins <- function(prob, ...) {
    assignments(toy_study(data, design = design_bernoulli(prob, ~ward), ...))
  }
  expect_identical(coins(c(none = 0.6, cash = 0.4), treatment = ~arm, control = "none"), coins(0.4))
})

test_that("one arm is redrawn against the control, with the others held and in the base", {
  data <- toy_arms()
  fit <- toy_reach(arms_study(data), exposure = arm_ring("cash"))
  w <- fit_draws(fit)
  expect_equal(w[, 1], as.numeric(data$arm == "cash"))
  expect_true(all(w[data$arm == "food", ] == 0))
  expect_true(all(rowsum(w, data$zone) == rowsum(w[, 1], data$zone)[, 1]))
  expect_gt(min(rowMeans(w[data$arm != "food", ])), 0.25)
  controls <- cbind(data$x, data$arm == "food")
  expect_oracle(fit, arm_case(data, w, controls = controls))

  g <- toy_rings(data, 3)[[1]] %*% w
  gmm <- toy_fit(arms_study(data), exposure = arm_ring("cash", 3))
  psi <- oracle_bands(toy_distance(data), c(0, 2.5, 4, 6), w, 1, diag(90) == 1)
  scores <- oracle_scores(data$y, list(w, g), psi, cbind(controls, rowMeans(w)))
  expect_same(tests_of(gmm), oracle_test(scores, data$ward), 1e-6)
  expected <- lm(data$y ~ w[, 1] + g[, 1] + rowMeans(w) + rowMeans(g) + controls)
  expect_same(coef(plain_effect(gmm)), coef(expected)[2:3])
})

test_that("an enumerated fit of one arm is that of a design that holds the others", {
  data <- toy_arms(27)
  design <- function(...) design_complete(~ward, ...)
  arms <- toy_reach(
    arms_study(data, design = design(), draws = "all"), exposure = arm_ring("cash", 5:8)
  )
  held <- toy_study(data, "all", design(eligible = ~ arm != "food"), treatment = ~ arm == "cash")
  expect_equal(
    fit_study(arms)$assignments$count,
    choose(sum(data$arm != "food") / 3, sum(data$arm == "cash") / 3)
  )
  expect_same(
    as.data.frame(arms),
    as.data.frame(toy_reach(held, y ~ x + I(arm == "food"), exposure_ring(5:8)))
  )
})

test_that("without `arm` there is a fit for each, and for each outcome", {
  study <- arms_study()
  fits <- toy_reach(study, exposure = exposure_ring(2:5))
  expect_named(fits, c("cash", "food"))
  expect_equal(
    as.data.frame(fits$food), as.data.frame(toy_reach(study, exposure = arm_ring("food")))
  )
  expect_equal(coef(update(fits, . ~ 1)), coef(toy_reach(study, y ~ 1, exposure_ring(2:5))))
  expect_named(
    toy_fit(study, cbind(y, y2) ~ 1, exposure_ring(3)),
    c("y: cash", "y: food", "y2: cash", "y2: food")
  )
  expect_match(
    printed(quiet(spill_reach(y ~ x, study))$cash), "Kept as assigned: \"food\""
  )
  expect_equal(tidy(spill_effect(unserialize(serialize(fits, NULL)))), tidy(spill_effect(fits)))
})

test_that("pooled arms, and an arm that is given, read the whole lottery", {
  data <- toy_arms()
  study <- arms_study(data)
  arm <- cbind(data$arm, assignments(study))
  pooled <- toy_reach(study, exposure = arm_ring(c("food", "cash")))
  expect_oracle(pooled, arm_case(data, (arm != "none") + 0, controls = data$x))

  fit <- toy_reach(study, exposure = arm_ring("food"), given = list(cash = arm_ring("cash", 3)))
  case <- arm_case(data, rbind(arm == "cash", arm == "food") + 0,
    controls = data$x, given = list(toy_rings(data, 3)[[1]] %*% (arm == "cash"))
  )
  case$kernels <- lapply(case$kernels, function(kernel) cbind(0 * kernel, kernel))
  expect_oracle(fit, modifyList(case, list(own = cbind(1:90, 91:180), cluster = rep(data$ward, 2))))
})

test_that("each design draws its arms with the right chances, and holds one where it can", {
  data <- toy_arms(180)
  shares <- function(study) prop.table(table(factor(assignments(study), c("none", "cash", "food"))))
  cash_draws <- function(study) fit_draws(toy_fit(study, exposure = arm_ring("cash", 3)))
  free <- data$arm != "food"

  coins <- arms_study(data, 499, design_bernoulli(c(cash = 0.2, food = 0.3), ~ward))
  expect_same(as.vector(shares(coins)), c(0.5, 0.2, 0.3), 0.03)
  expect_same(tapply(rowMeans(cash_draws(coins)), free, mean), c(0, 2 / 7), 0.03)

  counts <- arms_study(
    data, 499, design_complete(~ward, ~zone, prob = c(cash = 0.35, food = 1 / 3))
  )
  expect_setequal(colSums(assignments(counts)[data$zone == 1, ] == "cash") / 3, 10:11)
  expect_true(all(colSums(cash_draws(counts)) == sum(data$arm == "cash")))

  data$area <- ceiling(data$ward / 2)
  data$share <- c(0, 1, 2)[data$area %% 3 + 1] / 3
  kind <- c("cash", "food")[data$area %% 2 + 1]
  data$arm <- ifelse(ave(data$x, data$area, FUN = rank) <= 6 * data$share, kind, "none")
  expect_note(
    study <- toy_study(
      data, 199, design_saturation(~area, ~share), treatment = ~arm, control = "none"
    ),
    "one arm"
  )
  per_area <- apply(
    assignments(study), 2, function(arm) sort(tapply(arm == "cash", data$area, sum))
  )
  expect_true(all(per_area == sort(as.vector(tapply(data$arm == "cash", data$area, sum)))))
  expect_equal(rowMeans(cash_draws(study)) == 0, kind == "food" & data$share > 0)
})

test_that("a sampler or draws may hold labels, and the other arm's map is then fitted too", {
  data <- toy_arms()
  drawn <- assignments(arms_study(data))
  study <- arms_study(data, design = design_draws(drawn, ~ward))
  expect_identical(assignments(study), drawn)
  expect_note(fit <- spill_reach(y ~ x, study, arm_ring("cash"), refine = FALSE), "least squares")
  given <- toy_reach(study, exposure = arm_ring("cash"), given = list(food = arm_ring("food", 4)))
  expect_same(as.data.frame(fit), as.data.frame(given))
  expect_length(coef(spill_effect(toy_reach(study, exposure = exposure_ring(3:4)))), 4)

  sampler <- function(data) factor(sample(c("none", "cash", "food"), nrow(data), TRUE))
  expect_setequal(assignments(arms_study(data, design = design_custom(sampler))), data$arm)
  expect_refusal(arms_study(data, design = design_draws(replace(drawn, 95, "gold"))), "gold.*row 5")
})

test_that("a declaration from randomizr may have several arms", {
  skip_if_not_installed("randomizr")
  data <- toy_arms()
  declare <- function(...) randomizr::declare_ra(blocks = data$zone, clusters = data$ward, ...)
  arms <- c("food", "none", "cash")
  expected <- assignments(arms_study(data))
  expect_identical(assignments(arms_study(data, design = declare(conditions = arms))), expected)
  expect_identical(assignments(arms_study(data, design = declare(num_arms = 3))), expected)
  uneven <- c(0.2, 0.2, 0.6)
  expect_refusal(
    arms_study(data, design = declare(prob_each = uneven, conditions = arms)), "could not"
  )
  expect_refusal(arms_study(data, design = declare(prob_each = uneven)), "conditions")
  coins <- randomizr::declare_ra(90, prob_each = uneven, conditions = arms, simple = TRUE)
  expect_caution(study <- arms_study(data, design = coins), "share in \"cash\"")
  expect_same(mean(assignments(study) == "cash"), 0.6, 0.03)
})

test_that("what was delivered may be given as arms", {
  data <- transform(toy_arms(), got = replace(arm, id %% 7 == 0, "none"))
  fit <- toy_reach(arms_study(data), exposure = arm_ring("cash", 3))
  expect_same(
    coef(spill_effect(fit, received = ~got)), coef(spill_effect(fit, received = ~ got == "cash"))
  )
})

test_that("power works for an arm, before the lottery too", {
  design <- design_complete(~ward, prob = c(cash = 1 / 3, food = 1 / 3))
  plan <- toy_study(toy_arms(), 39, design, treatment = NULL, control = "none")
  for (test in c("reach", "gmm")) {
    power <- spill_power(plan, arm_ring("cash"), 3, c(0, 20), times = 6, seed = 1, test = test)
    expect_equal(nrow(power$failures), 0)
    expect_gt(diff(as.data.frame(power)$power), 0.3)
  }
  expect_refusal(spill_power(plan, exposure_ring(3), 3, 1), "`arm`")
})

test_that("picking one arm out of several warns with the cure, unless the design holds the rest", {
  data <- toy_arms()
  expect_warning(
    toy_study(data, treatment = ~ arm == "cash"), "treatment = ~arm, control = \"none\"",
    class = "spillgmm_warning_arms"
  )
  expect_no_warning(toy_study(data, treatment = ~ arm != "none"))
  held <- design_complete(~ward, eligible = ~ arm != "food")
  expect_no_warning(toy_study(data, design = held, treatment = ~ arm == "cash"))
  expect_refusal(toy_study(data, treatment = ~arm), "control = \"none\"")
})

test_that("an impossible arm is refused, with its rows", {
  data <- toy_arms()
  study <- arms_study(data)
  expect_refusal(toy_study(data, treatment = ~arm, control = "placebo"), "`control`")
  expect_refusal(arms_study(within(data, arm[4] <- NA)), "row 4")
  expect_refusal(arms_study(within(data, arm[4] <- "gold")), "varies inside.*rows.*4")
  expect_refusal(arms_study(data, design = design_bernoulli(0.5)), "named by arm")
  expect_refusal(
    arms_study(data, design = design_bernoulli(c(cash = 0.5, food = 0))), "no chance.*rows"
  )
  expect_refusal(arms_study(data, design = design_bernoulli(c(cash = 0.6, food = 0.6))), "sum to 1")
  expect_refusal(toy_reach(study, exposure = arm_ring("gold")), "gold")
  expect_refusal(toy_reach(study, exposure = arm_ring("none")), "control")
  expect_refusal(toy_reach(exposure = arm_ring("cash")), "`control`")
  expect_refusal(
    toy_reach(study, exposure = arm_ring("cash"), rivals = list(a = arm_ring("food"))), "rivals"
  )
})

test_that("a fixed map that another arm must share gets a warning", {
  study <- arms_study(design = design_draws(assignments(arms_study()), ~ward))
  expect_advice(spill_gmm(y ~ 1, study, arm_ring("cash", 3)), "arms", "this same mapping")
})

test_that("the two-stage table of one arm leaves out the groups of another", {
  set.seed(1)
  data <- data.frame(group = rep(1:12, each = 10), share = rep(c(0, 0.4, 0.8), each = 10))
  given <- ifelse(data$group > 6, "cash", "food")
  data$arm <- ifelse(rep(1:10, 12) <= 10 * data$share, given, "none")
  data$y <- rnorm(120)
  design <- design_saturation(~group, ~share)
  study <- quiet(spill_study(data, ~arm, design, control = "none", draws = 59, seed = 1))
  fit <- quiet(spill_reach(y ~ 1, study, exposure_group(~group, arm = "cash")))
  table <- tidy(quiet(spill_response(fit)), table = "saturation")
  expect_same(table$groups[1:3], c(4, 2, 2))
  expect_same(table$estimate[1], mean(data$y[data$share == 0]))
})

test_that("each arm's share is checked against the design, and a table of shares is read", {
  data <- transform(toy_data(), arm = rep(c("none", "cash", "food"), c(36, 45, 9)))
  coins <- function(prob) arms_study(data, design = design_bernoulli(prob))
  expect_caution(coins(c(cash = 0.1, food = 0.5)), "share in \"cash\" is 0.5")
  expected <- assignments(expect_silent(coins(c(cash = 0.5, food = 0.1))))
  unused <- factor(data$arm, c("old", "food", "none", "cash"))
  for (prob in list(prop.table(table(data$arm)), prop.table(table(unused)))) {
    expect_identical(assignments(coins(prob)), expected)
  }
  plain <- function(prob) assignments(toy_study(data, design = design_bernoulli(prob)))
  expect_identical(plain(prop.table(table(data$treated))), plain(mean(data$treated)))
})

test_that("an arm is one in any Unicode form", {
  data <- toy_arms()
  forms <- c("cr\u00e9dit", "cre\u0301dit")
  study <- arms_study(transform(data, arm = ifelse(arm == "cash", forms[1 + id %% 2], arm)))
  for (form in forms) {
    found <- exposures(toy_fit(study, exposure = arm_ring(form, 3)))$exposure
    expect_same(found, drop(toy_rings(data, 3)[[1]] %*% (data$arm == "cash")))
  }
})

test_that("a factorial written as arithmetic earns a warning, whose remedy gives its arms", {
  data <- transform(toy_data(), a = id %% 2, b = id %/% 2 %% 2)
  study <- function(treatment, design = design_complete(), ...) {
    toy_study(data, design = design, treatment = treatment, ...)
  }
  expect_caution(summed <- study(~ a + b), "paste(a, b), control = \"0 0\"", fixed = TRUE)
  expect_equal(assignments(summed), assignments(expect_silent(study(~ I(a + b)))))
  expect_caution(study(~ a * b), "arithmetic")
  expect_caution(study(~ a * identity(id %% 3)), "arithmetic")
  expect_caution(study(~ a + pmin(a, b)), "arithmetic")
  expect_silent(study(~ a * size))
  expect_silent(study(~ a / size))
  expect_silent(study(~ a * b, design_complete(eligible = ~ b == 1)))
  expect_refusal(study(~ a:b), "paste")
  expect_refusal(study(~ factor(a) + factor(b)), "paste")
  expect_setequal(assignments(study(~ paste(a, b), control = "0 0")), paste(data$a, data$b))
})

test_that("labelled codes do not pass for doses", {
  skip_if_not_installed("haven")
  data <- toy_arms()
  study <- function(labels, ...) {
    data$arm <- haven::labelled(unname(labels)[match(data$arm, c("none", "cash", "food"))], labels)
    toy_study(data, treatment = ~arm, ...)
  }
  codes <- c(none = 0, cash = 1, food = 2)
  expect_caution(study(codes), "control = \"none\"")
  expect_caution(study(c(Control = 0, "Arm 1" = 1, "Arm 2" = 2)), "doses")
  expect_identical(assignments(study(codes, control = "none")), assignments(arms_study(data)))
  expect_silent(study(c(None = 0, "$50" = 50, "USD 1,000" = 1000)))
})
