# The stated limits. The package's help page lists them.

limit_defaults <- c(
  memory = 4, max_units = 1e7, max_pairs = 5e8, max_grid = 1e4, max_draws = 1e5
)

most_moments <- 200

most_arms <- 20

get_limit <- function(name) {
  option <- paste0("spillgmm.", name)
  check_number(getOption(option, limit_defaults[[name]]), option, 0, open = TRUE, infinite = TRUE)
}

check_limit <- function(size, name, what, cure) {
  if (size > get_limit(name)) {
    abort(
      "limit", "This job has ", big(round(size)), " ", what, ", and the limit is ",
      big(get_limit(name)), ". ", cure, ", or raise the option `spillgmm.", name, "`."
    )
  }
}

refuse_memory <- function(needs, cure) {
  abort(
    "limit", "This job needs ", needs, ", and the limit is ",
    number(get_limit("memory")), " GB. ", cure, ", or raise the option `spillgmm.memory`."
  )
}

check_memory <- function(bytes, purpose, cure) {
  if (bytes > 1e9 * get_limit("memory")) {
    refuse_memory(paste("about", number(bytes / 1e9, 2), "GB of memory for", purpose), cure)
  }
}

# Splits 1..n into runs whose working arrays stay small.
batches <- function(n, bytes_each, most = 512) {
  budget <- min(2.5e8, 1e9 * get_limit("memory") / 8)
  size <- max(1, min(most, floor(budget / bytes_each)))
  unname(split(seq_len(n), ceiling(seq_len(n) / ceiling(n / ceiling(n / size)))))
}
