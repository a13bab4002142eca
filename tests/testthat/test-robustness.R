test_that("degenerate studies end in finite figures or a classed reason", {
  count <- if (identical(Sys.getenv("NOT_CRAN"), "true")) 500 else 100
  outcomes <- vapply(seq_len(count), degenerate_outcome, "")
  expect_equal(setdiff(outcomes, sound_outcomes), character())
  expect_gt(mean(outcomes != "refused"), 0.1)
})

# Every way of spoiling one leaf of a nested list.
spoiled <- function(x) {
  if (is.list(x) && !is.data.frame(x)) {
    return(unlist(recursive = FALSE, lapply(seq_along(x), function(k) {
      lapply(c(list(NULL), spoiled(x[[k]])), function(part) `[<-`(x, k, list(part)))
    })))
  }
  if (is.numeric(x) && length(x) > 0) {
    large <- if (is.integer(x)) .Machine$integer.max else 1e300
    return(list(x[-1], "text", replace(x, 1, NA), replace(x, length(x), large), -x - 1L))
  }
  if (is.raw(x)) list(x[-1], x[, -1], x[-1, ]) else list(list())
}

test_that("a study edited by hand gives an error and not a crash", {
  data <- toy_data(30)
  spaces <- list(
    space_xy(~east, ~north), space_distances(toy_distance(data)),
    space_network(data.frame(from = 1:29, to = 2:30))
  )
  for (space in spaces) {
    study <- toy_study(data, 39, space = space, amount = ~weight)
    for (part in c("assignments", "space", "row_mean", "treatment")) {
      for (value in spoiled(study[[part]])) {
        edited <- `[<-`(study, part, list(value))
        result <- tryCatch(suppressWarnings(toy_fit(edited, covariance = cov_conley(3))),
          error = identity
        )
        expect_s3_class(result, c("spill_fit", "spillgmm_error"))
      }
    }
  }
  study$data <- study$data[-1, ]
  expect_refusal(toy_fit(study), "do not edit it by hand")
})

test_that("the core checks each element that it is given", {
  engine <- fit_engine(toy_fit(toy_study(toy_data(30))), "parameter")
  sites <- engine$sites
  args <- list(
    assignments = sites$assignments, n_sites = sites$n, cluster = sites$cluster,
    held = engine$held$fields,
    exposure = searched_field(engine$hypothesis, cbind(1:2), sites), column = 1:2,
    psi = list(kind = "partners", partners = 2:1),
    projection = projection_plan(projection_ridge(), 2, TRUE),
    psi_of = 1L, weight_of = 1L, n_weights = 1, weights = rnorm(60), statistic = "largest",
    keep = "clusters"
  )
  run <- function(args) {
    tryCatch(class(.Call(ffi_criterion, do.call(core_args, args))),
      spillgmm_error = function(error) "refused"
    )
  }
  expect_equal(run(args), "list")
  outcomes <- vapply(spoiled(args), run, "")
  expect_gt(mean(outcomes == "refused"), 0.6)
})
