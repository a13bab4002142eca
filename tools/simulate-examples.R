# Writes the simulated tables of spill_example() to inst/extdata. Run it from the package's root.
# It uses base R alone, so the planted effects do not depend on the package's own exposures.

kilometres <- function(lon, lat) {
  radians <- pi / 180
  half <- function(x) sin(outer(x, x, `-`) * radians / 2)^2
  2 * 6371.01 * asin(sqrt(half(lat) + tcrossprod(cos(lat * radians)) * half(lon)))
}

share_of <- function(counts, size, treatment) {
  total <- as.vector(counts %*% size)
  ifelse(total > 0, as.vector(counts %*% (size * treatment)) / total, 0)
}

smooth_field <- function(distance, range) {
  as.vector(crossprod(chol(exp(-distance / range)), rnorm(nrow(distance))))
}

scatter <- function(n, width, height) {
  degree <- 111.195
  data.frame(
    lon = round(20 + runif(n) * width / degree, 5), lat = round(-5 + runif(n) * height / degree, 5)
  )
}

areas <- function(places, n) kmeans(places[c("lon", "lat")], n, iter.max = 100)$cluster

treat_share <- function(group, share) {
  ave(share, group, FUN = function(x) {
    as.numeric(sample(length(x)) <= floor(length(x) * x[1] + runif(1)))
  })
}

save_table <- function(data, name) {
  file <- file.path("inst", "extdata", paste0("simulated-", name, ".csv.xz"))
  write.csv(data, xzfile(file, compression = -9), row.names = FALSE)
}

simulate_villages <- function() {
  villages <- cbind(village = 1:900, scatter(900, 180, 150))
  villages$ward <- areas(villages, 180)
  centres <- aggregate(cbind(lon, lat) ~ ward, villages, mean)
  strip <- ceiling(rank(centres$lon) / 60)
  district <- 2 * strip - (ave(centres$lat, strip, FUN = rank) <= 30)
  villages$district <- district[villages$ward]
  villages$population <- round(rlnorm(900, 6.5, 0.5))
  distance <- kilometres(villages$lon, villages$lat)
  villages$baseline <- round(0.4 * smooth_field(distance, 12) + 0.9 * rnorm(900), 3)
  villages$treated <- treat_share(district, rep(0.4, 180))[villages$ward]
  ring <- distance <= 12 & outer(villages$ward, villages$ward, `!=`)
  exposure <- share_of(ring, villages$population, villages$treated)
  noise <- 0.4 * smooth_field(distance, 12) + 0.9 * rnorm(900)
  villages$income <- round(
    10 + 0.6 * villages$baseline + villages$treated + 3 * exposure + noise, 3
  )
  save_table(villages, "villages")
}

simulate_transfers <- function() {
  villages <- cbind(village = 1:653, scatter(653, 45, 35))
  villages$sublocation <- areas(villages, 68)
  villages$market <- areas(villages, 24)
  villages$population <- round(rlnorm(653, 6, 0.3))
  villages$saturation <- sample(rep(c(0.333, 0.667), 34))[villages$sublocation]
  villages$treated <- treat_share(villages$sublocation, villages$saturation)
  villages$amount <- round(rlnorm(653, log(100), 0.2))
  villages$received <- round(villages$treated * villages$amount * runif(653, 0.85, 0.95))
  save_table(villages, "transfers")

  distance <- kilometres(villages$lon, villages$lat)
  others <- diag(653) == 0
  per_head <- function(counts) share_of(counts & others, villages$population, villages$received)
  index <- 0.6 * per_head(distance <= 2) + 0.4 * per_head(distance > 2 & distance <= 4)
  market <- per_head(outer(villages$market, villages$market, `==`))
  village <- sort(rep_len(1:653, 8000))
  households <- data.frame(household = 1:8000, village = village, eligible = rbinom(8000, 1, 0.6))
  households$recipient <- households$eligible * villages$treated[village]
  households$weight <- ifelse(households$eligible == 1, 1, 2)
  households$baseline <- round(rnorm(8000, 500, 80))
  # Little noise, since a test of ten annuli on 68 groups needs a strong signal to find two.
  outcome <- function(own, spillover) {
    local <- own * villages$received + spillover + smooth_field(distance, 4) + rnorm(653, 0, 2)
    round(250 + 0.5 * households$baseline + local[village] + rnorm(8000, 0, 12))
  }
  households$spending <- outcome(0.8, 0.9 * index)
  households$income <- outcome(0.5, 0.7 * index)
  households$assets <- outcome(0.6, 0.5 * index + 1.5 * market)
  save_table(households, "households")
}

simulate_friends <- function() {
  pupils <- data.frame(pupil = 1:1200, school = rep(1:20, each = 60))
  chance <- outer(pupils$school, pupils$school, `==`) * 2.5 / 59
  linked <- upper.tri(chance) & runif(length(chance)) < chance
  pairs <- which(linked, arr.ind = TRUE)
  save_table(data.frame(from = pairs[, 1], to = pairs[, 2]), "friendships")
  linked <- linked | t(linked)
  within_two <- (linked | linked %*% linked > 0) & diag(1200) == 0
  pupils$baseline <- round(rnorm(1200), 3)
  pupils$treated <- treat_share(pupils$school, rep(0.3, 1200))
  exposure <- share_of(within_two, rep(1, 1200), pupils$treated)
  pupils$score <- round(
    0.6 * pupils$baseline + 0.5 * pupils$treated + 2 * exposure + rnorm(1200, 0, 0.8), 3
  )
  save_table(pupils, "friends")
}

# A smaller map, which the examples of arms, periods and cells share.
small_villages <- function() {
  villages <- cbind(village = 1:450, scatter(450, 130, 105))
  villages$ward <- areas(villages, 150)
  centres <- tapply(villages$lon, villages$ward, mean)
  villages$district <- as.vector(ceiling(rank(centres) / 30))[villages$ward]
  villages
}

ring_share <- function(villages, radius, treatment) {
  apart <- outer(villages$ward, villages$ward, `!=`)
  ring <- kilometres(villages$lon, villages$lat) <= radius & apart
  share_of(ring, rep(1, nrow(villages)), treatment)
}

village_noise <- function(villages) {
  0.4 * smooth_field(kilometres(villages$lon, villages$lat), 12) + 0.9 * rnorm(nrow(villages))
}

simulate_arms <- function(villages) {
  district <- villages$district[match(1:150, villages$ward)]
  arm <- unsplit(replicate(5, sample(rep(c("none", "cash", "food"), 10)), FALSE), district)
  villages$arm <- arm[villages$ward]
  villages$baseline <- round(village_noise(villages), 3)
  cash <- villages$arm == "cash"
  food <- villages$arm == "food"
  planted <- cash + 0.5 * food + 4 * ring_share(villages, 12, cash) +
    2 * ring_share(villages, 6, food)
  villages$income <- round(10 + 0.6 * villages$baseline + planted + village_noise(villages), 3)
  save_table(villages, "arms")

  # A cell lies in a village if it is within 2 km of it.
  cells <- scatter(300, 130, 105)
  distance <- kilometres(c(cells$lon, villages$lon), c(cells$lat, villages$lat))[1:300, -(1:300)]
  home <- ifelse(apply(distance, 1, min) <= 2, max.col(-distance, "first"), NA)
  distance <- round(distance, 1)
  own <- outer(home, 1:450, `==`) & !is.na(home)
  count <- (distance <= 8 & !own) %*% cash
  cover <- round(as.vector(50 + 4 * own %*% cash + 2 * count + rnorm(300, 0, 2)), 1)
  save_table(data.frame(cell = 1:300, village = home, cover = cover), "cells")
  near <- which(distance <= 15, arr.ind = TRUE)
  pairs <- data.frame(cell = near[, 1], village = near[, 2], distance = distance[near])
  save_table(pairs[order(pairs$cell), ], "cell_distances")
}

simulate_rollout <- function(villages) {
  start <- sample(rep(c(2, 3, 4, Inf), c(35, 35, 35, 45)))[villages$ward]
  level <- village_noise(villages)
  waves <- lapply(1:4, function(wave) {
    treated <- as.numeric(start <= wave)
    planted <- treated + 2 * ring_share(villages, 10, treated)
    income <- round(10 + level + 0.3 * wave + planted + village_noise(villages), 2)
    income[runif(450) < 0.05] <- NA
    cbind(villages[c("village", "lon", "lat", "ward")], wave, treated, income)
  })
  save_table(do.call(rbind, waves), "rollout")
}

simulate_industries <- function() {
  industries <- data.frame(industry = 1:80, expected = round(rnorm(80), 2))
  industries$shock <- round(rnorm(80, industries$expected), 3)
  employment <- do.call(rbind, lapply(1:200, function(region) {
    jobs <- rlnorm(6)
    data.frame(region, industry = sort(sample(80, 6)), weight = round(jobs / sum(jobs), 3))
  }))
  by_region <- function(x) {
    as.vector(rowsum(employment$weight * x[employment$industry], employment$region))
  }
  growth <- 1.5 * by_region(industries$shock) + 2 * by_region(industries$expected) + rnorm(200)
  save_table(industries, "industries")
  save_table(employment, "employment")
  save_table(data.frame(region = 1:200, growth = round(growth, 3)), "regions")
}

simulate_fading <- function() {
  villages <- cbind(village = 1:400, scatter(400, 120, 100))
  villages$baseline <- round(village_noise(villages), 3)
  villages$treated <- sample(rep(0:1, 200))
  weight <- exp(-kilometres(villages$lon, villages$lat) / 4) - diag(400)
  planted <- villages$treated + 4 * share_of(weight, rep(1, 400), villages$treated)
  villages$income <- round(10 + 0.6 * villages$baseline + planted + village_noise(villages), 3)
  save_table(villages, "fading")
}

set.seed(2026)
simulate_villages()
simulate_transfers()
simulate_friends()
villages <- small_villages()
simulate_arms(villages)
simulate_rollout(villages)
simulate_industries()
simulate_fading()
