test_that("periods may be dates, factors or text, and a lag needs their order", {
  data <- toy_panel()
  lagged <- function(times) {
    data$wave <- times[data$wave]
    quiet(exposures(panel_study(data), exposure_ring(4, lag = 1)))$exposure
  }
  words <- c("baseline", "midline", "endline")
  dates <- as.Date(c("2019-12-01", "2020-02-01", "2020-10-01"))
  forms <- list(dates, format(dates), paste("wave", 8:10), factor(words, words), c(-1, 0, 7))
  for (times in forms) {
    expect_same(lagged(times), lagged(1:3))
  }
  expect_refusal(lagged(c("wet", "dry", "harvest")), "order")
  expect_note(exposures(panel_study(data), exposure_ring(4, lag = 1)), "is 0")
  expect_refusal(exposures(panel_study(data), exposure_ring(4, lag = 3)), "`lag`")
  expect_refusal(exposures(toy_study(), exposure_ring(4, lag = 1)), "`time`")
})

test_that("a lag says which order it takes, and doubts one that is only alphabetical", {
  lagged <- function(labels) {
    study <- quiet(toy_study(transform(toy_panel(), wave = labels[wave]), time = ~wave))
    exposures(study, exposure_ring(4, lag = 1))
  }
  expected <- quiet(lagged(1:3))
  expect_note(found <- lagged(c("2019.9", "2019.10", "2020.1")), "\"2019.9\", \"2019.10\"")
  expect_equal(found, expected)
  expect_equal(quiet(lagged(factor(c("wave 1", "wave 2", "wave 3")))), expected)
  expect_advice(lagged(factor(c("wet", "dry", "harvest"))), "periods", "follow the alphabet")
})

# The study of `toy_panel()` with its waves written as `times`, and its exposure in the wave before.
timed_study <- function(times, data = toy_panel()) {
  data$when <- times[data$wave]
  toy_study(data, design = design_complete(~ward), time = ~when)
}

lagged_ring <- function(study, ...) quiet(exposures(study, exposure_ring(4, lag = 1), ...))$exposure

true_lagged_ring <- function(data = toy_panel()) drop(panel_rings(data, 4, 1)[[1]] %*% data$treated)

test_that("text gives the order that it settles, as a factor of sorted levels too", {
  settled <- list(
    c("baseline", "midline", "endline"), c("Baseline", "Follow-up 1", "Follow-up 2"),
    c("wave 9", "wave 10", "wave 11"), c("wave-1", "wave-2", "wave-3"), c("t-1", "t", "t+1"),
    c("t-2", "t-1", "t0"), c("week -3", "week -2", "week -1"), c("-2", "-1", "0"),
    c("11.2021", "12.2021", "01.2022"), c("Q4 2019", "Q1 2020", "Q2 2020"), c("Nov", "Dec", "Jan"),
    c("Nov 2019", "Dec 2019", "Jan 2020"), c("30nov2019", "01dec2019", "02jan2020"),
    c("30/11/2019", "01/12/2019", "02/01/2020"), c("11/30/2019", "12/01/2019", "01/02/2020"),
    c("3 years ago", "2 years ago", "1 year ago"), c("wave 1", " wave 2", "Wave 3 "),
    c("1st", "2nd", "3rd"), c("2019.25", "2019.5", "2019.75"), c("2019m9", "2019m10", "2020m1"),
    c("98", "99", "00"), c("FY99", "FY00", "FY01"), c("20199", "201912", "20201"),
    c("Nov-19", "Dec-19", "Jan-20"), c("0.25", "0.50", "1.00"), c("10", "20", "30")
  )
  expected <- true_lagged_ring()
  for (times in c(settled, lapply(settled, factor))) {
    expect_same(expect_silent(lagged_ring(timed_study(times))), expected)
  }
})

test_that("an order in doubt earns a warning, and an unknown one a refusal", {
  expect_caution(found <- lagged_ring(timed_study(c("t-3", "t-2", "t-1"))), "hyphen")
  expect_same(found, true_lagged_ring())
  doubtful <- list(
    c("day-3", "day-2", "day-1"), c("pre3", "pre2", "pre1"), c("FY95", "FY99", "FY03"),
    c(11.2021, 12.2021, 1.2022), c(112021, 122021, 12022), c("2019.8", "2019.9", "2019.11"),
    ordered(c("baseline", "midline", "endline")), c(98, 99, 0), c(11.19, 12.19, 1.2),
    c("1119", "1219", "0120"), relevel(factor(paste("wave", 1:3)), "wave 2")
  )
  for (times in doubtful) expect_caution(lagged_ring(timed_study(times)), "takes the periods")
  unknown <- list(
    c("01/02/2020", "02/01/2020", "03/03/2020"), c("Jan", "May", "Sep"),
    c("11.19", "12.19", "01.20"), c("Dec 15", "Jan 15", "Feb 15")
  )
  for (times in unknown) expect_refusal(lagged_ring(timed_study(times)), "needs the order")
  expect_same(expect_silent(lagged_ring(timed_study(ordered(letters[1:3])))), true_lagged_ring())

  # A saved study may hold an order that its column does not bear out.
  saved <- timed_study(1:3)
  saved$panel$doubt <- NULL
  expect_same(expect_silent(lagged_ring(saved)), true_lagged_ring())
  saved$data$when <- -saved$data$when
  expect_caution(lagged_ring(saved), "does not bear")
})

test_that("classes of time keep their order, and a day matches its midnight", {
  data <- toy_panel()
  days <- as.Date(c("2019-11-01", "2019-12-01", "2020-01-01"))
  nairobi <- as.POSIXct(format(days), tz = "Africa/Nairobi")
  forms <- list(days, nairobi, as.POSIXct(format(days), tz = "UTC"), paste(days, "00:00:00"))
  homes <- function(times) data.frame(id = data$id, when = times[data$wave])
  expected <- true_lagged_ring()
  for (times in forms) {
    study <- timed_study(times)
    for (other in forms) expect_same(lagged_ring(study, data = homes(other)), expected)
  }
  elsewhere <- structure(nairobi, tzone = "UTC")
  expect_same(lagged_ring(timed_study(nairobi), data = homes(elsewhere)), expected)
  expect_same(lagged_ring(timed_study(as.difftime(8:10, units = "weeks"))), expected)
  two <- data[data$wave > 1, ]
  expect_same(lagged_ring(timed_study(c(NA, FALSE, TRUE), two)), true_lagged_ring(two))
  skip_if_not_installed("zoo")
  for (times in list(zoo::as.yearmon(days), zoo::as.yearqtr(2019 + 3:5 / 4))) {
    expect_same(lagged_ring(timed_study(times), data = homes(times)), expected)
  }
})

test_that("`time` and `id` may be several columns, and arithmetic stays arithmetic", {
  data <- transform(toy_panel(),
    year = c(2019, 2019, 2020)[wave], month = c(6, 12, 6)[wave], born = id %% 3,
    district = id %/% 10, village = id %% 10
  )
  data <- transform(data, name = month.abb[month], age = wave - born)
  study <- function(time, id = ~id) {
    spill_study(data, ~treated, design_complete(~ward), space_xy(~east, ~north),
      id = id, time = time, draws = 19
    )
  }
  expected <- true_lagged_ring()
  homes <- transform(data[135:1, ], village = sprintf("%02d", village))
  forms <- c(~ year + month, ~ month * year, ~ year:name, ~ year / month, ~ 12 * year + month)
  for (time in forms) {
    crossed <- expect_silent(study(time, ~ district + village))
    expect_same(expect_silent(lagged_ring(crossed)), expected)
    expect_same(lagged_ring(crossed, data = homes), rev(expected))
  }
  expect_caution(summed <- study(~ born + age), "arithmetic")
  expect_same(lagged_ring(summed, data = homes), rev(expected))
  expect_refusal(lagged_ring(crossed, data = within(homes, district[3] <- 9)), "row 3")
})

test_that("a panel's ids and periods are one in any spelling that leaves no doubt", {
  data <- toy_panel()
  spelled <- transform(data,
    id = sprintf(c("V%03d", "v%d", "V%d\u200b")[wave], id),
    wave = paste(ifelse(id %% 2 == 0, "Wave", "wave"), wave)
  )
  expect_same(lagged_ring(quiet(panel_study(spelled))), true_lagged_ring())
  expect_caution(panel_study(transform(data, id = c("a", "A", 3:45)[id])), "look like one")
})

test_that("levels and codes give way to labels that are years or were only sorted", {
  expected <- true_lagged_ring()
  lagged <- function(times) lagged_ring(timed_study(times))
  expect_same(expect_silent(lagged(relevel(factor(2018:2020), "2020"))), expected)
  expect_caution(found <- lagged(interaction(c(2019, 2019, 2020), c(6, 12, 6))), "point")
  expect_same(found, expected)
  quarters <- c("Q3", "Q4", "Q1")
  expect_same(expect_silent(lagged(ordered(quarters, quarters))), expected)

  skip_if_not_installed("haven")
  encoded <- function(text) haven::labelled(match(text, sort(text)), setNames(1:3, sort(text)))
  readable <- list(c("Feb-20", "Mar-20", "Apr-20"), c("1. Wet", "2. Dry", "3. Harvest"))
  for (text in readable) expect_same(expect_silent(lagged(encoded(text))), expected)
  expect_caution(lagged(encoded(c("wet", "dry", "harvest"))), "alphabet")
  chosen <- haven::labelled(1:3, c(wet = 1, dry = 2, harvest = 3))
  expect_same(expect_silent(lagged(chosen)), expected)
})
