# Reading the treatment, which arrives as numbers, as a logical, or as words.

treated_words <- c(
  "1", "t", "y", "yes", "true", "treat", "treated", "treatment", "intervention", "assigned"
)
control_words <- c(
  "0", "c", "f", "n", "no", "false", "ctrl", "control", "untreated", "not treated", "comparison",
  "placebo", "none"
)

read_treatment <- function(spec, data) {
  values <- column_values(spec, data)
  x <- read_column(spec, data, values)
  refuse_missing(x, spec, data)
  if (is.character(x) || is.factor(x)) return(treatment_from_words(x, spec, data))
  x <- read_numbers(spec, data)
  labels <- attr(values, "labels", exact = TRUE) %||% attr(values, "value.labels")
  meaning <- label_meanings(x, labels)
  if (is_binary(x)) {
    warn_reversed(meaning, labels, spec)
  } else if (length(unique(x)) == 2 && setequal(meaning, 0:1)) {
    note(
      "treatment", "Taking ", quoted(names(labels)[labels == x[meaning == 1][1]]), " as treated."
    )
    x <- as.vector(meaning)
  } else if (setequal(x, 1:2)) {
    warn(
      "treatment", spec_title(spec), " holds 1 and 2, which are taken as doses. ",
      "If they are codes, say which is treated, as in ", treated_if(spec, 2), "."
    )
  }
  x
}

# 1 for a word that means treated, 0 for one that means untreated, and otherwise NA.
word_meanings <- function(words) {
  ifelse(words %in% treated_words, 1, ifelse(words %in% control_words, 0, NA))
}

# The same for phrases, such as "Pure control". It is a hint, good for advice and warnings.
phrase_meanings <- function(phrases) {
  phrases <- tolower(trim(phrases))
  control <- grepl("control|comparison|placebo|untreat|\\b(no|non|not)\\b", phrases)
  hinted <- ifelse(control, 0, ifelse(grepl("treat|intervention", phrases), 1, NA))
  ifelse(is.na(word_meanings(phrases)), hinted, word_meanings(phrases))
}

# For advice: the one of some `labels` that reads like a control, in quotes.
treated_if <- function(spec, value) {
  column <- spec$expression %||% as.name(spec$name %||% spec$arg)
  as_code(paste("~", typed(call("==", column, value))))
}

likely_control <- function(labels, before = "") {
  found <- labels[phrase_meanings(labels) %in% 0]
  # Where no label says that it is the control, each is offered, so that none is recommended.
  offered <- if (length(found) > 0) found else labels
  code <- paste0(before, "control = ", vapply(offered, typed, ""))
  first_few(vapply(code, as_code, ""), 5, "or")
}

# What the value labels say of each of `x`. Labels that are themselves numbers say nothing.
label_meanings <- function(x, labels) {
  if (is.null(names(labels))) return(rep(NA_real_, length(x)))
  meanings <- replace(phrase_meanings(names(labels)), looks_numeric(names(labels)), NA)
  structure(meanings[match(x, labels)], reversed = meanings != labels & labels %in% 0:1)
}

warn_reversed <- function(meaning, labels, spec) {
  reversed <- which(attr(meaning, "reversed") %||% FALSE)
  named_control <- isTRUE(tolower(spec$label) %in% c("control", "untreated", "comparison"))
  if (length(reversed) > 0 || named_control) {
    warn(
      "treatment", spec_title(spec), " is read with 1 as treated, but its ",
      if (named_control) "name says otherwise" else paste0(
        "labels say that ",
        first_few(paste(labels[reversed], "is", quoted(names(labels)[reversed])))
      ),
      ". If 0 is treated, write ", ticked(paste("~", spec$label, "== 0")), "."
    )
  }
}

treatment_from_words <- function(x, spec, data) {
  text <- as.character(x)
  words <- by_distinct(text, function(labels) tolower(trim(labels)))
  arms <- unique(words)
  known <- word_meanings(arms)
  if (length(arms) > 2 && mean(looks_numeric(arms)) > 0.5) refuse_text(x, spec, data)
  # Any one word beside "control" is the treatment. A word beside "treated" could be a second arm.
  if (length(arms) == 2 && sum(known %in% 0) == 1) known[is.na(known)] <- 1
  if (anyNA(known) || length(arms) > 2) {
    labels <- text[match(arms, words)]
    if (length(arms) > 2) {
      abort(
        "column", spec_title(spec), " holds ", first_few(quoted(labels)), ". If these are arms, ",
        "say which is untreated, as in ", likely_control(labels), " in `spill_study()`."
      )
    }
    # Every arm that could be the treated one is offered, so that none is recommended.
    offered <- labels[!phrase_meanings(arms) %in% 0]
    if (length(offered) == 0) offered <- labels
    contrasts <- vapply(offered, treated_if, "", spec = spec)
    abort(
      "column", spec_title(spec), " holds ", first_few(quoted(labels)), ", and it is not clear ",
      "which is treated. Say so, as in ", first_few(contrasts, 5, "or"), "."
    )
  }
  treated <- known[match(words, arms)]
  if (any(treated == 1)) {
    note("treatment", "Taking ", first_few(quoted(unique(text[treated == 1]))), " as treated.")
  }
  treated
}

is_binary <- function(x) all(x == 0 | x == 1)
