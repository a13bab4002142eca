# The periods in a column, and their order in time.

# An order of periods, by the sort keys in `...`.
#   rank   [periods] each one's place in time; NULL if nothing settles it
#   doubt  why that order may be wrong, or NULL
new_order <- function(..., doubt = NULL) {
  list(rank = if (...length() > 0) order(order(...)), doubt = doubt)
}

# The values of `time`: a column, or one for each of `~ year + month`.
read_time_columns <- function(spec, data) {
  lapply(crossed_specs(spec), function(part) {
    values <- column_values(part, data)
    x <- read_column(part, data, if (inherits(values, "POSIXlt")) as.POSIXct(values) else values)
    refuse_missing(x, part, data)
    if (is.numeric(x)) structure(as.vector(x), labels = value_labels(values)) else x
  })
}

# Numbers or text, so that periods match between tables. A midnight stands for its day.
period_keys <- function(x, spec) {
  if (is.numeric(x)) return(as.vector(x))
  if (inherits(x, c("Date", "POSIXt"))) {
    x <- by_distinct(x, function(times) {
      days <- inherits(times, "Date") || all(format(times, "%H%M%S") == "000000")
      if (days) format(times, "%Y-%m-%d") else format(times, "%Y-%m-%d %H:%M:%S", tz = "UTC")
    })
  }
  by_distinct(as_labels(x, spec), function(text) sub("(-[0-9]{2})[ T]00:00:00Z?$", "\\1", text))
}

match_periods <- function(x, table, spec) {
  found <- quietly(match_ids(period_keys(x, spec), period_keys(table, spec)))
  if (!inherits(x, "POSIXt") || !inherits(table, "POSIXt")) return(found)
  # One instant can be a midnight in one time zone and not in another.
  instant <- match(as.double(x), as.double(table))
  ifelse(is.na(instant), found, instant)
}

# The order of the periods that `columns` have in the rows `first`, one row for each.
period_order <- function(columns, first, spec) {
  if (length(columns) == 1) return(column_order(columns[[1]], first, spec))
  values <- lapply(columns, `[`, first)
  orders <- Map(columns, values, f = function(column, x) {
    if (!is.ordered(x) && !anyNA(month_numbers(x))) return(list(rank = month_numbers(x)))
    codes <- as_codes(quietly(period_keys(x, spec)))
    found <- column_order(column, first[first_of(codes)], spec)
    list(rank = found$rank[codes], doubt = found$doubt)
  })
  ranks <- lapply(orders, `[[`, "rank")
  if (any(lengths(ranks) == 0)) return(new_order())
  year <- vapply(values, function(x) all(is_year(as_key(x))), NA)
  taken <- do.call(new_order, c(ranks[year], ranks[!year]))
  other <- do.call(new_order, c(ranks[year], rev(ranks[!year])))
  unclear <- !year[1] && !identical(taken, other)
  taken$doubt <- c(
    unlist(lapply(orders, `[[`, "doubt")), if (unclear) "its columns could nest another way"
  )[1]
  taken
}

column_order <- function(column, first, spec) {
  x <- column[first]
  if (is.character(x)) return(text_order(quietly(period_keys(x, spec))))
  if (is.factor(x)) return(level_order(as.character(x), as.integer(x), is.ordered(x)))
  x <- as.double(unclass(x))
  labels <- value_labels(column)
  text <- names(labels)[match(x, labels)] %||% NA_character_
  # Stata's `encode` numbers sorted text from 1, as factor() does. Other codes are the user's own,
  # as are those that their labels repeat, such as "2. Midline".
  declared <- !setequal(labels, seq_along(labels)) || all(startsWith(text, paste0(x, ".")))
  if (!anyNA(text)) return(level_order(text, x, declared))
  early <- grepl("^(is[._]?)?(pre|before|baseline)$", tolower(spec$label %||% ""))
  if (early && setequal(x, 0:1)) return(new_order(x, doubt = "its name says the reverse"))
  number_order(x)
}

# The order of a factor whose levels are numbered `codes`. Unless the user `declared` it, as with
# ordered(), it may be an accident: factor() sorts the levels, and relevel() moves one to the front.
level_order <- function(text, codes, declared) {
  levels <- text[order(codes)]
  sorts <- list(
    order(levels), order(levels, method = "radix"), order(tolower(levels), method = "radix"),
    if (all(is_decimal(levels))) order(as.double(levels))
  )
  sorted <- any(vapply(sorts, identical, NA, seq_along(levels)))
  read <- text_order(text)
  years <- regmatches(levels, regexpr("(?<![0-9])(19|20)[0-9]{2}(?![0-9])", levels, perl = TRUE))
  dated <- length(years) == length(levels)
  denied <- dated & is.unsorted(years) |
    is.null(read$doubt) & any(read$rank != new_order(codes)$rank)
  accidental <- !declared & (sorted | dated & denied)
  if (accidental && !is.null(read$rank)) return(read)
  doubt <- if (sorted && !declared) "its levels only follow the alphabet"
  if (denied && (sorted || !declared)) doubt <- "its labels say otherwise"
  new_order(codes, doubt = doubt)
}

is_year <- function(x) x %in% 1800:2100

is_decimal <- function(text) !is.na(suppressWarnings(as.double(text)))

# Numbers are in their own order, unless they are dates whose parts were run together.
number_order <- function(x) {
  digits <- as_key(x)
  # paste0(year, month) gives 20199 for September and 201912 for December.
  if (all(grepl("^(19|20)[0-9]{3,6}$", digits)) && length(unique(nchar(digits))) > 1) {
    rest <- as.double(substring(digits, 5))
    doubt <- if (any(rest > 53)) "its months and days are run together"
    return(new_order(substr(digits, 1, 4), rest, doubt = doubt))
  }
  dated <- ends_in_year(x, 1e4) || ends_in_year(x, 100) || all(c(98, 99, 0) %in% x) && !50 %in% x
  new_order(x, doubt = if (dated) "its numbers look like dates that end in the year")
}

# Whether numbers such as 11.2021, 1112021 or 11.21 end in years that are out of order. `size` is
# 10,000 for years of four digits, and 100 for those of two.
ends_in_year <- function(x, size) {
  digits <- if (all(x < 13)) round(x * size, 6) else x
  year <- digits %% size
  short <- all(year %in% 0:99) && diff(range(year)) < 10 && (all(x < 13) || max(year) > 12)
  all(digits %/% size %in% c(1:12, if (size > 100) 101:3112)) && is.unsorted(year[order(x)]) &&
    if (size == 100) short else all(is_year(year)) && any(year %% 100 != 0)
}

month_numbers <- function(words) {
  names <- tolower(c(month.name, month.abb, "Sept"))
  c(1:12, 1:12, 9L)[match(tolower(trim(as.character(words))), names)]
}

text_order <- function(text) {
  if (length(text) == 1) return(new_order(1))
  text <- gsub(" +", " ", tolower(visible_form(text)))
  if (all(is_decimal(text)) && !all(grepl("^[0-9]{2}$", text))) return(decimal_order(text))
  stage_order(text) %||% month_order(text) %||% count_order(text) %||% date_order(text) %||%
    new_order()
}

# "2019.10" can be a number, or the tenth part of 2019.
decimal_order <- function(text) {
  numbers <- number_order(as.double(text))
  if (all(grepl("^(0?[1-9]|1[0-2])[.](19|20)[0-9]{2}$", text))) return(date_order(text))
  if (!all(grepl("^[0-9]+[.][0-9]{1,2}$", text))) return(numbers)
  if (!is.null(numbers$doubt)) return(new_order())
  part <- as.double(sub(".*[.]", "", text))
  parts <- new_order(floor(as.double(text)), part)
  if (identical(parts$rank, numbers$rank) || any(part > 53)) return(numbers)
  if (any(grepl("[.][1-9]0$", text))) return(parts)
  likelier <- if (all(part %in% 1:12) && all(is_year(floor(as.double(text))))) parts else numbers
  new_order(likelier$rank, doubt = "what follows the point could be a fraction or a count")
}

# Names of survey rounds, each set in its order in time.
survey_stages <- list(
  c("baseline", "midline", "endline"), c("baseline", "followup"), c("pre", "mid", "post"),
  c("baseline", "post"), c("before", "during", "after"), c("false", "true")
)

stage_order <- function(text) {
  text <- gsub("[ _.]|-(?![0-9])", "", text, perl = TRUE)
  word <- sub("[0-9]+$", "", text)
  count <- as.double(paste0("0", substring(text, nchar(word) + 1)))
  stages <- Find(function(stages) all(word %in% stages), survey_stages)
  # "pre2" may come before "pre1" or after it.
  settled <- !is.null(stages) && sum(word == stages[1]) <= 1 && !anyDuplicated(paste(word, count))
  if (settled) new_order(match(word, stages), count)
}

# The order of values that make one unbroken run round a `cycle`, short of all of it; or NULL.
run_order <- function(x, cycle) {
  start <- x[!(x - 1) %% cycle %in% (x %% cycle)]
  if (!anyNA(x) && !anyDuplicated(x) && length(start) == 1) new_order((x - start) %% cycle)
}

# Names of months are in order if they follow on: alone, or with a short year, as in "Feb-20".
month_order <- function(text) {
  if (!all(grepl("^[a-z]+[-' /]*[0-9]{2}$", text))) return(run_order(month_numbers(text), 12))
  year <- as.double(gsub("[^0-9]", "", text))
  run_order(12 * year + month_numbers(gsub("[^a-z]", "", text)), 1200)
}

# Text that differs in one number, which may have a sign: "wave 2", or "t-1", "t" and "t+1".
count_order <- function(text) {
  pattern <- "^([^0-9]*?)( ?[-+]? ?)([0-9]+)([^0-9]*)$"
  bare <- !grepl("[0-9]", text)
  text[bare] <- paste0(text[bare], "+0")
  if (!all(grepl(pattern, text, perl = TRUE))) return(NULL)
  part <- function(k) sub(pattern, paste0("\\", k), text, perl = TRUE)
  stem <- unique(part(1))
  tail <- unique(sub("s\\b", "", sub("^(st|nd|rd|th)\\b", "", part(4))))
  dashed <- grepl("-", part(2), fixed = TRUE)
  if (length(stem) > 1 || length(tail) > 1 || any(bare) && !any(grepl("[-+]", part(2)[!bare]))) {
    return(NULL)
  }
  count <- as.double(part(3))
  if (any(dashed) && (!all(dashed) || !nzchar(stem) || all(part(2) == " -"))) {
    signed <- ifelse(dashed, -count, count)
    return(if (!anyDuplicated(signed)) new_order(signed))
  }
  if (!anyDuplicated(count)) unsigned_order(count, part(3), stem, tail, any(dashed))
}

# The order of counts that have no clear sign. `stem` and `tail` are the words before and after the
# `digits`, which may count backwards, as in "2 years ago".
unsigned_order <- function(count, digits, stem, tail, dashed) {
  if (grepl("\\b(ago|before|prior|earlier)\\b", tail) || grepl("minus.?$", stem)) {
    return(new_order(-count))
  }
  if (dashed && stem == "t") return(new_order(-count, doubt = "its dash could be a hyphen"))
  centuries <- all(nchar(digits) == 2) && max(diff(sort(count))) > 70
  if (centuries && !is.null(run_order(count, 100))) return(run_order(count, 100))
  hyphen <- grepl("wave|round|survey|visit|phase|^[wrq]$", stem) || any(grepl("^0.|....", digits))
  doubt <- if (dashed && !hyphen) {
    "its dash could be a minus sign"
  } else if (grepl("(^|[^a-z])(pre|before|prior|lag|tm)([^a-z]|$)", paste(stem, tail))) {
    "it could count backwards"
  } else if (centuries) {
    "it could hold years of two centuries"
  }
  new_order(count, doubt = doubt)
}

# Several numbers, with a year first or last. A month may be given by its name.
date_order <- function(text) {
  tokens <- regmatches(text, gregexpr("[0-9]+|[a-z]+|[^0-9a-z]+", text))
  if (length(unique(lengths(tokens))) > 1) return(NULL)
  tokens <- do.call(rbind, tokens)
  named <- apply(tokens, 2, function(x) !anyNA(month_numbers(x)))
  tokens[, named] <- month_numbers(tokens[, named])
  counts <- apply(tokens, 2, function(x) all(grepl("^[0-9]+$", x)))
  if (sum(counts) < 2 || nrow(unique(tokens[, !counts, drop = FALSE])) > 1) return(NULL)
  parts <- lapply(which(counts), function(k) as.double(tokens[, k]))
  long <- apply(nchar(tokens[, counts]) == 4, 2, all)
  ways <- if (long[1]) list(seq_along(parts)) else if (identical(long, c(FALSE, TRUE))) list(2:1)
  if (identical(long, c(FALSE, FALSE, TRUE))) {
    months <- if (any(named)) which(named[counts]) else which(vapply(parts, max, 0) <= 12)
    ways <- lapply(months, function(month) c(3, month, 3 - month))
  }
  orders <- unique(lapply(ways, function(way) do.call(new_order, unname(parts[way]))))
  if (length(orders) == 1) orders[[1]]
}
