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
  x <- quietly(read_numbers(spec, data))
  labels <- value_labels(values)
  meaning <- label_meanings(x, labels)
  if (is_binary(x)) {
    warn_reversed(meaning, labels, spec)
  } else if (length(unique(x)) == 2 && setequal(meaning, 0:1)) {
    note(
      "treatment", "Taking ", quoted(names(labels)[labels == x[meaning == 1][1]]), " as treated."
    )
    x <- as.vector(meaning)
  } else if (are_labelled_codes(unique(x), labels)) {
    named <- names(labels)[labels %in% x]
    warn(
      "treatment", spec_title(spec), " has the labels ", first_few(quoted(named)), ", but its ",
      "codes are taken as doses. If they are arms, say which is untreated, as in ",
      likely_control(named), ". If they are doses, write ",
      as_code(paste("~", typed(call("as.numeric", written_column(spec))))), "."
    )
  } else if (setequal(x, 1:2)) {
    warn(
      "treatment", spec_title(spec), " holds 1 and 2, which are taken as doses. ",
      "If they are codes, say which is treated, as in ", treated_if(spec, 2), "."
    )
  }
  x
}

# How the data write a treatment of 0 and 1, or of arms: each `text`, and the `code` that it stands
# for. These are its own values, those of the one column behind it, and any value labels.
treatment_spellings <- function(spec, data, observed, arms) {
  if (is.null(spec) || is.null(arms) && !is_binary(observed)) return(NULL)
  name <- intersect(spec_variables(spec), names(data))
  columns <- c(list(quietly(column_values(spec, data))), if (length(name) == 1) data[name])
  found <- lapply(columns, function(values) {
    x <- plain_column(values)
    if (!is.atomic(x) || length(x) != length(observed) || length(unique(x)) > most_arms) return()
    if (any(observed != observed[match(x, x)])) return()
    first <- !duplicated(x) & !is.na(x)
    labels <- value_labels(values)
    data.frame(
      text = c(as_key(x[first]), names(labels)),
      code = c(observed[first], observed[match(labels, x)])
    )
  })
  found <- do.call(rbind, unname(found))
  found[!duplicated(found$text), , drop = FALSE]
}

# Whether most `values` have labels, other than those of a dose, such as "$50" for 50.
are_labelled_codes <- function(values, labels) {
  # Stata's `numlabel` puts each code before its label, as in "1. Cash".
  named <- sub("^[0-9]+[.):] +", "", names(labels)[match(values, labels)])
  if (sum(!is.na(named)) <= max(length(values) / 2, 1)) return(FALSE)
  dosed <- values != 0 & !is.na(named)
  named <- named[dosed]
  number <- suppressWarnings(as.double(sub("^[^0-9]*([0-9.]*).*", "\\1", gsub(",", "", named))))
  states <- abs(outer(number / abs(values[dosed]), c(1, 100), `/`) - 1) < typed_rounding
  # "Arm 2" and "2 Food" state their codes too. A small dose comes before a unit that all share.
  one_unit <- length(unique(gsub("[0-9.]|s\\b", "", named))) == 1 && !any(grepl("^[A-Za-z]", named))
  !isTRUE(all(rowSums(states) > 0)) || all(values[dosed] %in% 1:9) && !one_unit
}

# Packages for difference in differences take the period of first treatment, and a code for never.
warn_start_times <- function(x, spec, panel) {
  starts <- setdiff(x, c(0, 9999, min(x, 0)))
  if (all(length(starts) > 1, sum(!is_year(starts)) == 1)) starts <- starts[is_year(starts)]
  if (any(is_binary(x), length(starts) == 0, is_call_to(spec$expression, "I"))) return()
  constant <- !is.null(panel) && all(x == x[first_of(panel$source)][panel$source])
  periods <- constant && are_start_periods(starts, panel$times)
  years <- all(constant | is.null(panel), length(starts) > 1, is_year(starts),
    any(starts %% 10 != 0)
  )
  if (periods || years) {
    start <- written_column(spec)
    now <- if (periods && is.numeric(panel$times)) written_column(panel$time)
    status <- typed(bquote(.(start) >= .(min(starts)) & .(start) <= .(now)))
    warn(
      "treatment", spec_title(spec), " holds ", first_few(as_key(sort(starts))), ", which are ",
      "taken as doses. If they say when treatment starts, give each row's status as 0 or 1",
      if (!is.null(now)) paste(", as in", as_code(paste("~", status))),
      ". If they are doses, write `I()` around it."
    )
  }
}

are_start_periods <- function(starts, times) {
  times <- suppressWarnings(as.double(sub("^([0-9]{4})-.*", "\\1", times)))
  if (anyNA(times)) return(FALSE)
  # One more value may stand for never, or for a start after the last period.
  beyond <- starts > max(times)
  # Doses of 1 and 2 are more common than two cohorts of which one is treated from the outset.
  possible <- times[times > min(times) | is_year(times) | sum(!beyond) > 2]
  sum(beyond) < min(2, length(starts)) && all(starts[!beyond] %in% possible)
}

# In a model formula, `cash + food` and `cash * food` are the arms of a factorial. Here they are
# arithmetic, which earns a warning if the columns look like codes. A multiplier that only
# follows the `period`, or is among the columns that the design takes as `given`, is not an arm.
check_crossed_treatment <- function(spec, data, period, given) {
  parts <- crossed_specs(spec, c(":", "+", "*"))
  if (length(parts) == 1) return()
  columns <- lapply(parts, read_column, data)
  operators <- intersect(c(":", "+", "*"), all.names(spec$expression))
  if (anyNA(columns, TRUE) || identical(operators, ":") && all(vapply(columns, is.factor, NA))) {
    return()
  }
  numbers <- vapply(columns, holds_numbers, NA)
  arms <- unique(do.call(paste, columns))
  if (all(numbers)) arms <- do.call(paste, lapply(columns, function(x) x[which.min(x)]))
  pasted <- typed(as.call(c(quote(paste), lapply(parts, written_column))))
  remedy <- paste0(
    "For an arm for each combination, write ",
    likely_control(utils::head(arms, 20), paste0("treatment = ~ ", pasted, ", ")), "."
  )
  if (!all(numbers) || ":" %in% operators) {
    abort("column", spec_title(spec), " crosses columns, but must give one value a row. ", remedy)
  }
  fixed <- vapply(seq_along(parts), FUN.VALUE = NA, function(k) {
    any(spec_variables(parts[[k]]) %in% given) ||
      !is.null(period) && max(cross_codes(list(period, as_codes(columns[[k]])))) == max(period)
  })
  added <- "+" %in% operators
  if (!added) columns <- columns[!fixed]
  if (length(columns) > 1 && looks_factorial(columns, added)) {
    warn(
      "treatment", spec_title(spec), " is taken as arithmetic, which makes one dose of its ",
      "columns. If that is meant, write `I()` around it. ", remedy
    )
  }
}

# Whether the columns hold a few small codes and, if they are multiplied, in every combination.
looks_factorial <- function(columns, added) {
  codes <- lapply(columns, as_codes)
  if (added) return(all(unlist(columns) %in% 0:5))
  all(unlist(columns) %in% 0:3) && max(cross_codes(codes)) == prod(vapply(codes, max, 0))
}

# 1 for a word that means treated, 0 for one that means untreated, and otherwise NA.
word_meanings <- function(words) {
  ifelse(words %in% treated_words, 1, ifelse(words %in% control_words, 0, NA))
}

# As word_meanings(), but it also guesses at phrases such as "Pure control".
phrase_meanings <- function(phrases) {
  phrases <- tolower(trim(phrases))
  control <- grepl("control|comparison|placebo|untreat|\\b(no|non|not)\\b", phrases)
  hinted <- ifelse(control, 0, ifelse(grepl("treat|intervention", phrases), 1, NA))
  ifelse(is.na(word_meanings(phrases)), hinted, word_meanings(phrases))
}

treated_if <- function(spec, value) {
  as_code(paste("~", typed(call("==", written_column(spec), value))))
}

written_column <- function(spec) spec$expression %||% as.name(spec$name %||% spec$arg)

# For advice: `control =` with the one of some `labels` that reads like a control.
likely_control <- function(labels, before = "") {
  found <- labels[phrase_meanings(labels) %in% 0]
  # Where no label says that it is the control, each is offered, so that none is recommended.
  offered <- if (length(found) > 0) found else labels
  code <- paste0(before, "control = ", vapply(offered, typed, ""))
  first_few(vapply(code, as_code, ""), 5, "or")
}

# Whether the value labels call each of `x` treated (1) or untreated (0). The attribute "reversed"
# marks the labels that contradict their code. Labels that are themselves numbers say nothing.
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
  words <- by_distinct(text, function(labels) tolower(visible_form(labels)))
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
