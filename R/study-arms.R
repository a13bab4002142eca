# Treatments with several arms. An arm's code counts from 1, and the control's is 0.

#   labels    the control's, and then each arm's
#   observed  [rows] codes; before the lottery, those of its first draw
#   layers    the sets of arms that the layers of the assignments mark
#   own       how many of the first layers are own treatments
#   frozen    the arms whose sources stay as assigned in every assignment
#   seed      for the draws in which some arms are frozen
new_arms <- function(labels, observed) {
  each <- as.list(seq_along(labels[-1]))
  new_structure("arms", list(
    labels = labels, observed = observed, layers = each, own = length(each), frozen = integer(),
    seed = NULL
  ))
}

n_arms <- function(study) max(length(study$arms$labels) - 1L, 1L)

n_layers <- function(study) max(length(study$arms$layers), 1L)

check_arm <- function(x, arg, single = FALSE) {
  if (is.null(forced(x, arg))) return(NULL)
  if (!is.atomic(x) || length(x) == 0 || anyNA(x) || single && length(x) > 1) {
    refuse_argument(
      arg, if (single) "one level" else "one or more levels", " of the treatment, such as \"",
      if (single) "none" else "cash", "\""
    )
  }
  unique(trim(as_key(x)))
}

# The arms as text, with their `order`. A labelled column gives its labels if they hold `control`.
read_arm_labels <- function(spec, data, control) {
  values <- column_values(spec, data)
  x <- read_column(spec, data, values)
  refuse_missing(x, spec, data)
  text <- as_labels(x, spec)
  named <- value_labels(values)
  holds_control <- function(labels) !is.na(quietly(match_ids(control, unique(labels))))
  if (!is.null(names(named)) && !holds_control(text) && holds_control(names(named))) {
    text <- ifelse(x %in% named, as_labels(names(named), spec)[match(x, named)], text)
  }
  first <- !duplicated(text)
  structure(text, order = text[first][order(x[first], method = "radix")])
}

# `planned` are the arms that the design names, for a study without `treatment`.
read_arms <- function(spec, control, data, planned) {
  control <- check_arm(control, "control", single = TRUE)
  if (is.null(control)) return(NULL)
  if (is.null(spec)) {
    planned <- as_labels(as.character(planned), list(arg = "design"))
    planned <- planned[!seq_along(planned) %in% match_ids(control, planned)]
    if (length(planned) == 0) {
      abort(
        "design", "Without `treatment`, the design must name the arms, as in ",
        "`prob = c(cash = 0.3, food = 0.3)`. Or give any one assignment as `treatment`."
      )
    }
    return(new_arms(union(control, planned), NULL))
  }
  text <- read_arm_labels(spec, data, control)
  labels <- attr(text, "order")
  control <- labels[match_ids(control, labels)]
  if (is.na(control)) {
    refuse_argument(
      "control", "a value of ", spec_title(spec), ": ", first_few(quoted(labels), 8, "or")
    )
  }
  if (length(labels) > most_arms) {
    abort(
      "limit", spec_title(spec), " has ", big(length(labels)), " levels, and the limit is ",
      most_arms, " arms. If it is a dose, leave `control` out."
    )
  }
  warn_lookalikes(labels, spec)
  labels <- union(control, labels)
  new_arms(labels, match(text, labels) - 1L)
}

# The codes of some labels, of which `where(positions)` says where they stand.
arm_codes <- function(text, arms, what, where = name_rows) {
  codes <- match_ids(as_key(text), arms$labels) - 1L
  if (anyNA(codes)) {
    abort(
      "arm", what, " holds ", first_few(quoted(unique(text[is.na(codes)]))),
      if (!is.null(where)) paste(" in", where(which(is.na(codes)))), ", but the arms are ",
      first_few(quoted(arms$labels), 10), "."
    )
  }
  codes
}

# As arm_codes(), but a study with one arm also takes 0 and 1 for its labels.
label_codes <- function(values, arms, what, where = name_rows) {
  plain <- length(arms$labels) == 2 && holds_numbers(values) && isTRUE(is_binary(values)) &&
    !all(as_key(unique(values)) %in% arms$labels)
  if (plain) as.double(values) else as.double(arm_codes(values, arms, what, where))
}

# Treatments as the assignments hold them: for arms, 0 and 1 in one layer after another.
in_layers <- function(values, layers) {
  if (is.null(layers) || is.null(values)) return(values)
  as.double(unlist(lapply(layers, function(set) values %in% set)))
}

# The codes under some assignments whose layers are the arms, as rows x `chosen`.
unpack_arms <- function(drawn, n, chosen) {
  marks <- unpack_assignments(drawn, chosen)
  arm <- (seq_len(nrow(marks)) - 1L) %/% n + 1L
  unname(rowsum(marks * arm, rep_len(seq_len(n), nrow(marks))))
}

describe_arms <- function(codes, arms) first_few(quoted(arms$labels[codes + 1]), 10)

sign_words <- c(
  "+" = "plus", "-" = "minus", "%" = "pct", "<" = "lt", ">" = "gt", "=" = "eq",
  "$" = "dollar", "&" = "and", "/" = "slash", "." = "dot", "," = "comma"
)

# A word for each label, whatever their order. Signs are spelled out where only they tell two apart.
arm_words <- function(labels) {
  as_word <- function(text) gsub("[^[:alnum:]]+", "_", text)
  words <- as_word(labels)
  shared <- words %in% words[duplicated(words)]
  characters <- strsplit(gsub("\u2212", "-", labels[shared]), "")
  spelled <- vapply(characters, FUN.VALUE = "", function(signs) {
    named <- signs %in% names(sign_words)
    paste(replace(signs, named, paste0("_", sign_words[signs[named]], "_")), collapse = "")
  })
  words[shared] <- gsub("^_|_$", "", as_word(spelled))
  sorted <- order(shared, labels, method = "radix")
  replace(words, sorted, make.unique(words[sorted], sep = "_"))
}

# A term's name for each of some sets of arms, such as `.treatment_cash`.
arm_names <- function(stem, sets, arms) {
  words <- arm_words(arms$labels[-1])
  vapply(sets, FUN.VALUE = "", USE.NAMES = FALSE, function(set) {
    # "cash" and "food" pooled are not the arm "cash + food".
    taken <- length(set) > 1 && paste(words[set], collapse = "_") %in% words
    paste(c(stem, if (taken) paste(words[set], collapse = "_or_") else words[set]), collapse = "_")
  })
}

# Warns of a treatment such as `~ arm == "cash"`, which pools other arms with the control. Their
# spillovers then bias this arm's, unless the design freezes them as blocks or as ineligible rows.
warn_one_arm <- function(spec, study, moving) {
  name <- study$treatment_variables
  if (length(name) != 1 || !is.call(spec$expression) || !is_binary(study$treatment)) return()
  x <- plain_column(study$data[[name]])
  if (!is.atomic(x) || !is.null(dim(x))) return()
  level <- as_codes(one_spelling(as_key(x)))
  is_lottery <- max(level, 0, na.rm = TRUE) == max(source_clusters(study))
  rest <- which(moving & study$treatment == 0 & !is.na(level))
  if (is_lottery || max(level, 0, na.rm = TRUE) > most_arms || length(rest) == 0) return()
  block <- as_codes(study$design$block[rest] %||% rep(1L, length(rest)))
  if (max(as_codes(cross_codes(list(block, level[rest])))) > max(block)) {
    others <- unique(trim(as_key(x[rest])))
    warn(
      "arms", spec_title(spec), " takes ", first_few(quoted(others)), " alike as untreated. If ",
      "they are different arms, one arm's spillovers will pass for another's. Write ",
      likely_control(others, paste0("treatment = ~", typed(as.name(name)), ", ")),
      ", and choose with the exposure's `arm`."
    )
  }
}

# The arms' codes by row, or NULL for plain numbers where those can only mean one thing.
read_arm_column <- function(spec, study) {
  arms <- study$arms
  x <- read_column(spec, study$data)
  if (holds_numbers(x) && !all(as_key(unique(x)) %in% arms$labels)) {
    if (n_layers(study) == 1 && is.null(value_labels(column_values(spec, study$data)))) return(NULL)
    if (isTRUE(all(x == 0))) return(integer(length(x)))
  }
  text <- read_arm_labels(spec, study$data, arms$labels[1])
  where <- if (length(spec$values) != 1) function(at) name_rows(at, study$data)
  arm_codes(text, arms, spec_title(spec), where)
}
