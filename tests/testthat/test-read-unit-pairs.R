test_that("weights may be a table or a matrix, in any order", {
  toy <- toy_shares()
  observed <- function(x, data = toy$regions) {
    quiet(exposures(toy$study, exposure_weights(x), data))$exposure
  }
  named <- structure(toy$x, dimnames = list(toy$regions$region, paste0("i", 1:30)))
  shapes <- list(
    toy$table, toy$table[3:1] |> setNames(c("weight", "source", "unit")), toy$table[c(2, 1, 3)],
    setNames(toy$table, c("a", "b", "c")), cbind(X = seq_len(nrow(toy$table)), toy$table),
    named[50:1, 30:1], as.data.frame(toy$x), data.frame(region = toy$regions$region, named)
  )
  if (requireNamespace("Matrix")) shapes <- c(shapes, Matrix::Matrix(named[50:1, ], sparse = TRUE))
  for (x in shapes) expect_same(observed(x), toy$x %*% toy$w[, 1])
  expect_note(
    exposures(toy$study, exposure_weights(toy$table), toy$regions[-1, ]),
    "1 unit that the data lack"
  )
  expect_refusal(observed(within(toy$table, code[3] <- "i99")), "not sources, in row 3")
  expect_refusal(observed(within(toy$table, share[3] <- -1)), "row 3")
  expect_refusal(observed(within(toy$table, share[3] <- NA)), "row 3")
  expect_refusal(observed(toy$table[c(1:9, 2), ]), "rows 2 and 10")
  expect_refusal(observed(replace(toy$x, 3, NA)), "row 3")
  expect_refusal(observed(t(toy$x)), "column for each source")
  expect_refusal(observed(toy$x[-1, ]), "49 rows")
  twice <- transform(toy$regions, other = rev(region))
  expect_refusal(observed(setNames(toy$table, c("unit", "source", "weight")), twice), "could be")
  expect_refusal(
    toy_reach(
      toy$study, y ~ 1, exposure_weights(toy$x), data = toy$regions,
      given = list(a = exposure_ring(1))
    ),
    "distances"
  )
})

test_that("a matrix's names are never mistaken for positions", {
  toy <- toy_shares()
  expected <- drop(toy$x %*% toy$w[, 1])
  exposed <- function(x, data) quiet(exposures(toy$study, exposure_weights(x), data)$exposure)
  regions <- transform(toy$regions, region = region - 100)
  sorted <- toy$x[order(regions$region), ]
  dimnames(sorted) <- list(region = 1:50, code = toy$study$ids)
  expect_same(exposed(sorted, regions), expected)
  expect_same(exposed(as.table(sorted), regions[c(1:50, 1:5), ]), expected[c(1:50, 1:5)])
  expect_same(exposed(data.frame(region = 1:50, sorted), regions), expected)
  expect_same(exposed(toy$table[3:1], toy$regions), expected)
  names(dimnames(sorted)) <- NULL
  expect_caution(exposed(sorted, regions), "another order in the column `region`")
  rownames(sorted)[2] <- "1"
  expect_refusal(exposed(sorted, regions), "row names of `x` repeat")
})

test_that("a matrix between sources serves with one side's names, counts, households and periods", {
  data <- transform(toy_data(30), id = id + 100)
  study <- toy_study(data)
  x <- matrix(sample(900), 30, dimnames = list(data$id, data$id)) * (1 - diag(30))
  expected <- drop(x %*% data$treated)
  exposed <- function(x, ...) quiet(exposures(study, exposure_weights(x), ...)$exposure)
  order <- sample(30)
  expect_same(exposed(`rownames<-`(x[order, order], NULL)), expected)
  expect_same(exposed(`colnames<-`(x[order, order], NULL)), expected)
  expect_same(exposed(as.data.frame(x)), expected)
  expect_same(exposed(x, data.frame(serial = 1:150, id = data$id)), rep(expected, 5))

  waves <- rbind(transform(data, wave = 1), transform(data, wave = 2))
  study <- toy_study(waves, time = ~wave)
  expect_same(exposed(rbind(x, 2 * x)), c(expected, 2 * expected))
  expect_refusal(exposed(data.frame(from = 101, to = 102, weight = 1, wave = 2)), "all periods")
})

# Thirty sources with symmetric weights, and the exposures that any `x` gives them.
toy_weights <- function(ids = 100 + 1:30) {
  data <- transform(toy_data(30), id = ids)
  distance <- toy_distance(data)
  w <- structure((distance < 8 & distance > 0) / (1 + distance), dimnames = list(ids, ids))
  at <- which(w > 0, arr.ind = TRUE)
  study <- toy_study(data)
  list(
    data = data, study = study, w = w, distance = distance,
    long = data.frame(from = ids[at[, 1]], to = ids[at[, 2]], weight = w[at]),
    under = function(w) as.vector(`diag<-`(w, 0) %*% data$treated),
    exposed = function(x, ..., data = NULL) {
      quiet(exposures(study, exposure_weights(x, ...), data))$exposure
    }
  )
}

test_that("every storage of a Matrix gives the entries of as.matrix()", {
  skip_if_not_installed("Matrix")
  toy <- toy_weights()
  at <- which(toy$w > 0, arr.ind = TRUE)
  triplets <- function(values) Matrix::spMatrix(30, 30, rep(at[, 1], 2), rep(at[, 2], 2), values)
  cells <- function(...) Matrix::sparseMatrix(at[, 1], at[, 2], ..., dims = c(30, 30))
  general <- cells(x = toy$w[at])
  storages <- list(
    triplets(rep(toy$w[at] / 2, 2)), triplets(c(toy$w[at], -toy$w[at] * (at[, 1] > 9))),
    triplets(rep(TRUE, 2 * nrow(at))), general, cells(x = toy$w[at], repr = "R"), cells(),
    cells(x = toy$w[at] * (at[, 2] > 9)), general > 0.2, Matrix::forceSymmetric(general, "L"),
    Matrix::forceSymmetric(cells()), Matrix::triu(general),
    Matrix::diagN2U(Matrix::tril(general) + Matrix::Diagonal(30)),
    Matrix::Matrix(toy$w, sparse = FALSE), Matrix::pack(Matrix::Matrix(toy$w, sparse = FALSE)),
    methods::as(c(2:30, 1L), "pMatrix")
  )
  for (x in storages) {
    dense <- as.matrix(x) + 0
    expect_same(expect_no_warning(toy$exposed(x, directed = TRUE)), toy$under(dense))
    linked <- quiet(toy_study(toy$data, space = space_network(x, directed = TRUE)))
    expect_same(exposures(linked, exposure_hops(1, scale = "sum"))$exposure, toy$under(dense > 0))
  }

  ring <- function(s, ...) quiet(exposures(s, exposure_ring(5, scale = "sum"), ...))$exposure
  spaced <- function(x) ring(quiet(toy_study(toy$data, space = space_distances(x))))
  halves <- Matrix::spMatrix(
    30, 30, rep(row(toy$w), 2), rep(col(toy$w), 2), rep(toy$distance / 2, 2)
  )
  for (x in list(halves, Matrix::Matrix(toy$distance), Matrix::tril(halves))) {
    expect_same(expect_no_warning(spaced(x)), toy$under(toy$distance <= 5))
  }
  expect_same(
    ring(toy$study, toy$data["id"], location = space_distances(halves)),
    toy$under(toy$distance <= 5)
  )
  expect_advice(spaced(cells(x = toy$distance[at])), "space", "leaves out are at distance 0")
})

through_csv <- function(x, ...) {
  file <- tempfile()
  on.exit(unlink(file))
  utils::write.csv(x, file)
  utils::read.csv(file, ...)
}

test_that("a table that lists each pair once is read as `directed` says", {
  toy <- toy_weights()
  once <- toy$long[toy$long$from < toy$long$to, ]
  one_way <- toy$under(toy$w * upper.tri(toy$w))
  homes <- data.frame(id = rep(toy$data$id[5:30], 2))
  expect_caution(found <- toy$exposed(once), "in one direction only")
  expect_same(found, one_way)
  expect_caution(toy$exposed(once, data = homes), "directed = FALSE")
  expect_same(expect_no_warning(toy$exposed(once, directed = TRUE)), one_way)
  expect_same(expect_no_warning(toy$exposed(toy$long)), toy$under(toy$w))
  triangle <- toy$w * lower.tri(toy$w)
  expect_caution(toy$exposed(triangle), "directed = FALSE")
  expect_caution(toy$exposed(t(triangle), data = homes), "directed = FALSE")
  repeated <- rbind(once, transform(once[1, ], from = to, to = from))
  expect_caution(toy$exposed(repeated), "directed = FALSE")
  for (x in list(once, toy$long, as.matrix(once), triangle, as.data.frame(as.table(triangle)))) {
    expect_same(expect_no_warning(toy$exposed(x, directed = FALSE)), toy$under(toy$w))
  }
  expect_same(toy$exposed(once, directed = FALSE, data = homes), rep(toy$under(toy$w)[5:30], 2))
  expect_same(toy$exposed(once[1:2], directed = FALSE), toy$under(toy$w > 0))
  expect_refusal(toy$exposed(toy$w * 1:30, directed = FALSE), "different weight in each direction")
  expect_refusal(toy$exposed(once[c(1:9, 2), ], directed = FALSE), "rows 2 and 10")
  expect_refusal(exposure_weights(once, directed = NA), "`directed`")
  shapes <- list(
    cbind(kind = "kin", setNames(toy$long, c("ego", "alter", "calls"))), as.matrix(toy$long),
    through_csv(data.frame(unname(as.matrix(toy$long))))
  )
  for (x in shapes) expect_same(expect_no_warning(toy$exposed(x)), toy$under(toy$w))
  expect_caution(toy$exposed(setNames(toy$long, c("X103", "X101", "X0.25"))), "header = FALSE")
  commas <- data.frame(toy$long[1:2], share = chartr(".", ",", toy$long$weight), year = 2020)
  expect_caution(toy$exposed(commas), "and not `share`")
})

test_that("an igraph gives the weights of its adjacency matrix", {
  skip_if_not_installed("igraph")
  toy <- toy_weights()
  edges <- toy$long[sample(nrow(toy$long), 300, replace = TRUE), ]
  summed <- tapply(edges$weight, lapply(edges[1:2], factor, toy$data$id), sum, default = 0)
  graph <- function(x, ...) igraph::graph_from_data_frame(x, ...)
  expect_same(toy$exposed(graph(edges)), toy$under(summed))
  expect_same(toy$exposed(graph(edges, directed = FALSE)), toy$under(summed + t(summed)))
  expect_same(toy$exposed(graph(toy$long[1:2])), toy$under(toy$w > 0))
  expect_caution(toy$exposed(graph(setNames(edges, c("a", "b", "flow")))), "they have `flow`")
  expect_refusal(toy$exposed(graph(within(edges, weight[4] <- -1))), "negative weights in row 4")
  expect_refusal(toy$exposed(graph(within(edges, to[4] <- 999))), "not sources.*999")
  expect_refusal(toy$exposed(graph(edges), data = data.frame(cell = 1:30)), "link")
})

test_that("spdep's lists give their weights", {
  skip_if_not_installed("spdep")
  toy <- toy_weights()
  w <- toy$w * 1:30
  w[5, ] <- 0
  mixed <- sample(30)
  x <- suppressWarnings(spdep::mat2listw(w[mixed, mixed]))
  expect_same(toy$exposed(x), toy$under(w))
  expect_same(toy$exposed(x$neighbours), toy$under(w > 0))
})

test_that("a weight on a unit's own source may be anything", {
  toy <- toy_weights()
  inverse <- 1 / toy$distance
  ids <- toy$data$id
  shapes <- list(
    inverse, `diag<-`(inverse, NA), as.data.frame(inverse), 1 / dist(toy$data[c("east", "north")]),
    replace(inverse, upper.tri(inverse), NA),
    data.frame(a = ids[row(inverse)], b = ids[col(inverse)], w = c(inverse))
  )
  for (x in shapes) expect_same(toy$exposed(x), toy$under(inverse))
  homes <- data.frame(id = ids[c(1:20, 1:20)])
  expect_same(toy$exposed(inverse, data = homes), toy$under(inverse)[c(1:20, 1:20)])
  expect_refusal(toy$exposed(replace(inverse, 2, Inf)), "infinite weights in row 2")
  expect_refusal(toy$exposed(inverse, data = data.frame(id = rev(ids))), "infinite weights")
})

test_that("a wide table is known by its header, whatever its width", {
  for (n in c(2:4, 12)) for (codes in list(paste0("i-", 1:n), 1:n, 1e5 * 1:n)) {
    set.seed(1)
    industries <- data.frame(code = codes, shock = rnorm(n))
    shocks <- design_custom(function(data) rnorm(n))
    study <- suppressWarnings(spill_study(industries, ~shock, shocks, id = ~code, draws = 19))
    x <- matrix(runif(20 * n), 20, dimnames = list(NULL, codes))
    for (region in list(paste0("r", 1:20), 50 + 1:20)) {
      regions <- data.frame(region, y = rnorm(20))
      wide <- data.frame(region, x)[20:1, ]
      shapes <- list(
        wide, through_csv(wide), rev(wide), cbind(wide, y = 0.5, state = "a"), as.data.frame(x),
        as.data.frame(unname(x)), data.frame(region, code = rep(codes, each = 20), share = c(x)),
        data.frame(code = rep(codes, each = 20), region, share = c(x)),
        cbind(wide, X = NA)[c(1:9, NA, NA, 10:20), ]
      )
      for (shape in shapes) {
        found <- expect_no_warning(quiet(exposures(study, exposure_weights(shape), regions)))
        expect_same(found$exposure, drop(x %*% industries$shock))
      }
    }
  }
  exposed <- function(x) quiet(exposures(study, exposure_weights(x), regions))$exposure
  expect_same(exposed(wide[1:4]), drop(x[, 1:3] %*% industries$shock[1:3]))
  expect_refusal(exposed(`[<-`(wide, 2, 3, "n/a")), "must hold numbers.*row 2")
  expect_refusal(exposed(wide[0, ]), "no rows")
  expect_refusal(exposed(cbind(wide, total = 1)), "not sources.*total")
})

test_that("headers that read.csv() rewrote are matched to the ids", {
  for (ids in list(1e5 * 1:30, 5e5 * 31:60, -9:20, sprintf("%03d", 1:30), paste("a", 1:30))) {
    toy <- toy_weights(ids)
    mixed <- sample(30)
    for (x in list(through_csv(toy$w[, mixed]), through_csv(toy$w[mixed, ], row.names = 1))) {
      expect_same(toy$exposed(x), toy$under(toy$w))
      linked <- quiet(toy_study(toy$data, space = space_network(x)))
      expect_same(exposures(linked, exposure_hops(1, scale = "sum"))$exposure, toy$under(toy$w > 0))
    }
  }
  toy <- toy_weights(1:30)
  padded <- `dimnames<-`(toy$w, rep(list(sprintf("%03d", 1:30)), 2))[mixed, mixed]
  expect_same(toy$exposed(through_csv(padded, row.names = 1)), toy$under(toy$w))
  toy <- toy_weights(paste0("v", mixed))
  expect_same(toy$exposed(as.data.frame(unname(toy$w))), toy$under(toy$w))
})

test_that("units that a table spells otherwise keep their weights", {
  toy <- toy_shares()
  expected <- drop(toy$x %*% toy$w[, 1])
  regions <- transform(toy$regions, region = paste0("r\u00e9", region))
  table <- transform(toy$table, region = paste0("r\u00e9", region))
  exposed <- function(x, data = regions) {
    quiet(exposures(toy$study, exposure_weights(x), data))$exposure
  }
  respell <- function(old, new, at = TRUE) within(table, region[at] <- sub(old, new, region[at]))
  for (x in list(respell("r", "R"), respell("\u00e9", "e\u0301"), respell("r", "r\u200b", 1:99))) {
    expect_same(exposed(x), expected)
    expect_same(exposed(setNames(x, c("unit", "source", "weight"))), expected)
  }
  expect_same(exposed(transform(table, code = toupper(code))), expected)
  expect_advice(found <- exposed(respell("r", "R", 1:99)), "labels", "each taken to be")
  expect_same(found, expected)
  twice <- rbind(regions, transform(regions, region = sub("r", "R", region)))
  expect_same(suppressWarnings(exposed(table, twice)), rep(expected, 2))
  expect_caution(exposed(respell("$", ".", 1)), "which is not used")
  expect_caution(exposed(respell("101", "1o1")), "that the data lack.*spell them alike")
})

test_that("row numbers do not pass for unsorted ids in silence, and the remedy works", {
  toy <- toy_weights(c(16:30, 1:15))
  w <- unname(toy$w)
  remedied <- function(x, ...) {
    advice <- conditionMessage(expect_caution(toy$exposed(x, ...), "ids or row numbers"))
    code <- utils::tail(code_in(advice), 1)
    result <- eval(str2lang(code))
    expect_no_warning(toy$exposed(if (grepl("<-", code)) x else result, ...))
  }
  read <- through_csv(w, row.names = 1)
  expect_same(remedied(read), toy$under(w))
  expect_same(remedied(data.frame(w)), toy$under(w))
  expect_same(remedied(read, data = toy$data[c(1:30, 1:5), "id", drop = FALSE])[1:30], toy$under(w))
  expect_same(toy$exposed(unname(data.frame(w))), toy$under(w))
  skip_if_not_installed("spdep")
  listed <- suppressWarnings(spdep::mat2listw(w))
  expect_same(remedied(listed), toy$under(w))
  expect_same(remedied(listed$neighbours), toy$under(w > 0))
})
