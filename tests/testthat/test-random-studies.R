test_that("random experiments run from the study to a policy effect and the checks", {
  skip_on_cran()
  seeds <- seq_len(as.integer(Sys.getenv("SPILLGMM_RANDOM_STUDIES", "40")))
  outcomes <- vapply(seeds, recommended_outcome, "")
  expect_equal(setdiff(outcomes, sound_outcomes), character())
  finished <- outcomes == "finished"
  expect_gte(sum(finished), 0.8 * length(seeds))
  # No kind of experiment may make up the rest.
  kinds <- do.call(rbind, lapply(seeds, function(seed) as.data.frame(experiment_kind(seed))))
  for (feature in names(kinds)) {
    expect_gte(min(tapply(finished, kinds[[feature]], mean)), 0.5, label = feature)
  }
})
