# Reading the treatment, which arrives as numbers, as a logical, or as words.

treated_words <- c(
  "1", "t", "y", "yes", "true", "treat", "treated", "treatment", "intervention", "assigned"
)
control_words <- c(
  "0", "c", "f", "n", "no", "false", "ctrl", "control", "untreated", "not treated", "comparison",
  "placebo", "none"
)

read_treatment <- function(spec, data) {
  x <- read_column(spec, data)
  refuse_missing(x, spec, data)
  if (is.character(x) || is.factor(x)) return(treatment_from_words(x, spec, data))
  x <- read_numbers(spec, data)
  if (setequal(x, 1:2)) {
    warn(
      "treatment", spec_title(spec), " holds 1 and 2, which are taken as doses. ",
      "If they are codes, say which is treated, as in `~ arm == 2`."
    )
  }
  x
}

treatment_from_words <- function(x, spec, data) {
  text <- as.character(x)
  words <- by_distinct(text, function(labels) tolower(trim(labels)))
  arms <- unique(words)
  known <- ifelse(arms %in% treated_words, 1, ifelse(arms %in% control_words, 0, NA))
  if (length(arms) > 2 && mean(looks_numeric(arms)) > 0.5) refuse_text(x, spec, data)
  # Any one word beside "control" is the treatment. A word beside "treated" could be a second arm.
  if (length(arms) == 2 && sum(known %in% 0) == 1) known[is.na(known)] <- 1
  if (anyNA(known) || length(arms) > 2) {
    labels <- text[match(arms, words)]
    contrast <- paste0("~ ", spec$label, " == ", quoted(labels[!known %in% 0][1]))
    abort(
      "column", spec_title(spec), " holds ", first_few(quoted(labels)), ", and it is not clear ",
      "which is treated. Contrast one arm with the rest, as in ", ticked(contrast), "."
    )
  }
  treated <- known[match(words, arms)]
  if (any(treated == 1)) {
    note("treatment", "Taking ", first_few(quoted(unique(text[treated == 1]))), " as treated.")
  }
  treated
}

is_binary <- function(x) all(x == 0 | x == 1)
