spill_effect <- without_advice("spill_effect")
spill_policy <- without_advice("spill_policy")

test_that("what was dropped, matched or assumed shows in every later summary", {
  data <- transform(
    toy_data(), treated = c("control", "cash")[treated + 1], y = replace(y, 1:2, NA)
  )
  study <- quiet(toy_study(data[c(1:90, NA), ]))
  expect_match(printed(summary(study)), "1 wholly empty row.*\"cash\" as treated")
  fits <- toy_fit(study, cbind(y, y2) ~ x)
  expect_match(printed(summary(fits$y)), "\"cash\" as treated.*Dropped 2 units")
  expect_no_match(printed(summary(fits$y2)), "Dropped 2 units")
  effect <- quiet(spill_effect(fits$y, subset = ~ ifelse(id > 5, TRUE, NA)))
  expect_match(printed(summary(spill_policy(effect))), "Dropped 2 units.*missing for 5 units")
})

test_that("the study's printout counts edges to unknown ids", {
  edges <- data.frame(from = 1:90, to = c(2:88, 501:503))
  expect_match(printed(quiet(toy_study(space = space_network(edges)))), "3 edges")
})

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

test_that("draws that are named by id are matched to the sources", {
  data <- transform(toy_data(), id = id + 1000)
  drawn <- `rownames<-`(assignments(toy_study(data)), data$id)
  expect_same(assignments(quiet(toy_study(data, design = design_draws(drawn[90:1, ])))), drawn)
})

test_that("an effect of a dose says what it is per unit of", {
  effect <- function(...) printed(spill_effect(toy_fit(toy_study(...))))
  expect_match(effect(amount = ~weight), "per unit of `weight`")
  expect_match(effect(transform(toy_data(), treated = ward %% 3)), "per unit of `treated`")
  expect_no_match(effect(), "dose")
})
