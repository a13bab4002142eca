skip_if_not_installed("randomizr")

declared_study <- function(data, declaration, treatment = ~w, draws = 49) {
  spill_study(data, treatment, declaration, draws = draws, seed = 1)
}

test_that("the treated arm is found from the observed assignment", {
  set.seed(1)
  for (conditions in list(1:2, c("cash", "nothing"), c("b", "a"), factor(c("u", "v")))) {
    for (simple in c(FALSE, TRUE)) {
      declaration <- randomizr::declare_ra(80, prob = 0.2, conditions = conditions, simple = simple)
      arm <- randomizr::conduct_ra(declaration)
      for (k in 1:2) {
        data <- data.frame(w = as.numeric(arm == conditions[k]))
        study <- expect_no_warning(declared_study(data, declaration))
        expect_equal(mean(assignments(study)), c(0.8, 0.2)[k], tolerance = 0.1)
        expect_match(study$design$remarks, paste0("arm \"", conditions[k], "\" is the treated"))
      }
    }
  }
})

test_that("a column of arms settles what the counts cannot", {
  set.seed(2)
  declaration <- randomizr::declare_ra(20, prob = 0.45, conditions = c("a", "b"), simple = TRUE)
  data <- data.frame(arm = randomizr::conduct_ra(declaration))
  expect_equal(declared_study(data, declaration, ~ arm == "a")$design$treated_arm, 1)
  expect_caution(declared_study(data.frame(w = data$arm == "a"), declaration), "Cannot tell")
  expect_caution(declared_study(data, declaration, NULL), "Taking \"b\"")
  even <- randomizr::declare_ra(20, conditions = c("a", "b"))
  expect_match(expect_no_warning(declared_study(data, even, NULL))$design$remarks, "alike")
  expect_caution(
    declared_study(data.frame(w = rep(0:1, c(5, 15))), randomizr::declare_ra(20, m = 5)),
    "in spite of its name"
  )
})

test_that("a declaration serves as a policy", {
  data <- transform(toy_data(), arm = ifelse(treated == 1, "cash", "nothing"))
  effect <- quiet(spill_effect(toy_fit(toy_study(data))))
  policy <- function(...) {
    coef(suppressWarnings(spill_policy(effect, randomizr::declare_ra(90, ...), draws = 400)))
  }
  expect_equal(
    policy(m_each = c(70, 20), conditions = c("cash", "nothing")), policy(m = 70),
    tolerance = 0.02
  )
})

test_that("rows in another order than the declaration's are caught", {
  set.seed(3)
  data <- data.frame(block = rep(1:3, 12), ward = rep(1:12, each = 3), p = 1:36 / 40)
  moved <- sample(36)
  resorted <- function(declaration, ...) {
    data$w <- randomizr::conduct_ra(declaration)
    expect_no_warning(declared_study(data, declaration, ...))
    declared_study(data[moved, ], declaration, ...)
  }
  blocked <- randomizr::declare_ra(blocks = data$block, block_m = c(2, 6, 11))
  expect_refusal(resorted(blocked), "in block \"1\".*declare it again")
  expect_caution(resorted(blocked, NULL), "`block` holds the blocks")
  expect_refusal(resorted(randomizr::declare_ra(clusters = data$ward)), "varies inside")
  coins <- randomizr::declare_ra(36, prob_unit = data$p, simple = TRUE)
  expect_caution(resorted(coins), "`p` holds the probabilities")
  listed <- randomizr::declare_ra(permutation_matrix = replicate(30, sample(rep(0:1, 18))))
  expect_caution(resorted(listed), "not a column")
  expect_refusal(
    declared_study(data, randomizr::declare_ra(clusters = data$ward, m = 4), ~ ward <= 5),
    "4 clusters in arm \"1\", where 5"
  )
})

test_that("`draws = \"all\"` gives each assignment its probability", {
  law <- function(w, ...) {
    study <- declared_study(data.frame(w = w), randomizr::declare_ra(...), draws = "all")
    all <- cbind(w, assignments(study))
    weight <- study$assignments$weight %||% rep(1, ncol(all))
    list(all = unname(all), prob = weight / sum(weight))
  }
  p <- c(0.1, 0.3, 0.6, 0.8)
  found <- law(c(0, 1, 0, 1), 4, prob_unit = p, simple = TRUE)
  expect_equal(ncol(unique(found$all, MARGIN = 2)), 16)
  expect_equal(found$prob, apply(found$all, 2, function(w) prod(dbinom(w, 1, p))))
  for (p in c(0.3, 0.5)) {
    found <- law(c(1, 0, 1, 0, 0), clusters = c(3, 1, 3, 2, 1), prob = p, simple = TRUE)
    expect_equal(ncol(found$all), 8)
    expect_equal(found$prob, apply(found$all, 2, function(w) prod(dbinom(w[c(1, 2, 4)], 1, p))))
  }
  found <- law(c(1, 0, 0, 1, 0), blocks = c(1, 2, 1, 2, 2), block_prob = c(0.5, 0.4))
  expect_equal(found$prob, ifelse(colSums(found$all) == 2, 0.8, 0.2) / 6)
  listed <- cbind(c(1, 1, 0), c(0, 1, 0), c(0, 1, 0), c(0, 1, 1))
  found <- law(c(0, 1, 1), permutation_matrix = ifelse(listed == 1, "a", "b"))
  expect_equal(found$all, listed[, c(4, 1:3)])
  expect_equal(found$prob, rep(0.25, 4))
})

test_that("a study's declaration does not follow the user's table", {
  skip_if_not_installed("data.table")
  table <- data.table::data.table(block = rep(c(2, 1), 10), key_column = 20:1)
  declaration <- randomizr::declare_ra(blocks = table$block, block_m = c(2, 7))
  study <- declared_study(table, declaration, randomizr::conduct_ra(declaration))
  data.table::setorderv(table, "block")
  drawn <- randomizr::conduct_ra(study$design$declaration)
  expect_equal(as.vector(rowsum(drawn, rep(c(2, 1), 10))), c(2, 7))
})

test_that("a declaration's formula brings only what it names", {
  skip_if_not_installed("randomizr", "2.0.0")
  declare <- function(unused) {
    x <- cos(1:40)
    data <- data.frame(x = x, unused = seq_along(x))
    force(unused)
    list(randomizr::declare_ra(formula = ~x), randomizr::declare_ra(formula = ~x, data = data))
  }
  sizes <- function(declaration) {
    set.seed(1)
    data <- transform(toy_data(40), w = randomizr::conduct_ra(declaration))
    study <- toy_study(data, 19, declaration, treatment = ~w)
    expect_same(colSums(assignments(study)), rep(20, 19))
    effect <- quiet(suppressWarnings(spill_effect(spill_gmm(y ~ 1, study, exposure_ring(5)))))
    policy <- quiet(suppressWarnings(spill_policy(effect, declaration, draws = 9)))
    lengths(lapply(list(study, policy), serialize, NULL))
  }
  expect_identical(lapply(declare(runif(1e5)), sizes), lapply(declare(NULL), sizes))
})

# The tests from here on leave out the advice on safer options.
spill_policy <- without_advice("spill_policy")

test_that("a declaration's arm is printed, and is the one that a policy treats", {
  skip_if_not_installed("randomizr")
  data <- toy_data()
  declare <- function(cash) {
    randomizr::declare_ra(90, m_each = c(cash, 90 - cash), conditions = c("cash", "food"))
  }
  study <- quiet(toy_study(data, design = declare(sum(data$treated))))
  expect_match(printed(study), "\"cash\" is the treated one")
  effect <- spill_effect(toy_fit(study))
  expect_equal(
    coef(quiet(spill_policy(effect, declare(81)))),
    coef(spill_policy(effect, design_complete(prob = 0.9))), tolerance = 0.01
  )
})
