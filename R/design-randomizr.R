# Declarations from randomizr. One knows its units only by position, and its arms only by name, so
# both are checked against the data.

# A declaration is an environment that holds the user's own columns, which data.table can sort in
# place. Its cache of block numbers would not follow them, so it is left behind, as are the fields
# that warn when read. A formula in it would bring along all of its caller's objects.
copy_declaration <- function(declaration) {
  if (!is.environment(declaration)) return(declaration)
  skipped <- c(".block_int", "ra_type", "cleaned_arguments", "ra_function")
  fields <- mget(setdiff(ls(declaration, all.names = TRUE), skipped), declaration)
  fresh <- lapply(fields, function(x) {
    if (is.atomic(x)) unserialize(serialize(x, NULL)) else without_environments(x)
  })
  structure(list2env(fresh, parent = emptyenv()), class = class(declaration))
}

# The design with its own copy of the declaration, and the clusters and blocks of that.
read_declaration <- function(design) {
  design$declaration <- with_context(
    copy_declaration(design$declaration), "design", "Cannot read the randomizr declaration"
  )
  as_groups <- function(x) if (!is.null(x)) structure(as_codes(x), labels = unique(x))
  design$cluster <- as_groups(design$declaration$clusters)
  design$block <- as_groups(design$declaration$blocks)
  design
}

declared_arms <- function(declaration) sub("^prob_", "", colnames(declaration$probabilities_matrix))

# For a policy, `standing` is the study's treatment and `study_arm` its design's `treated_label`.
#' @export
bind_design.spill_design_randomizr <- function(design, data, observed, ids = NULL) {
  design <- read_declaration(design)
  prob <- design$declaration$probabilities_matrix
  if (NROW(prob) != nrow(data) || NCOL(prob) != 2) {
    abort(
      "design", "The randomizr declaration must have two arms and one unit for each of the ",
      nrow(data), " sources. For several arms, give `spill_study()` a `control`."
    )
  }
  design$arms <- declared_arms(design$declaration)
  check_declared_groups(design, data, observed)
  arm <- if (is.null(observed)) presumed_arm(design, data) else observed_arm(design, data, observed)
  warn_declared_order(design, data, observed %||% design$standing)
  design$treated_arm <- if (arms_are_alike(design)) conventional_arm(design$arms) else arm
  if (!is.na(arm)) design$treated_label <- design$arms[arm]
  design$remarks <- if (is.na(arm)) {
    paste0("The declaration's arms, ", first_few(quoted(design$arms)), ", are drawn alike.")
  } else {
    paste0("The declaration's arm ", quoted(design$arms[arm]), " is the treated one.")
  }
  design$check_share <- TRUE
  design
}

declared_prob <- function(design, arm) unname(design$declaration$probabilities_matrix[, arm])

# How the declaration draws: "counts" that are fixed in each block, "coins", a "matrix", or "other".
declared_kind <- function(design) {
  declaration <- design$declaration
  if (inherits(declaration, "ra_custom")) return("matrix")
  known <- paste0("ra_", c("simple", "complete", "clustered", "blocked", "blocked_and_clustered"))
  if (!inherits(declaration, known)) return("other")
  if (isTRUE(declaration$simple) && is.null(design$block)) "coins" else "counts"
}

# Whether swapping the arms leaves the lottery as it is.
arms_are_alike <- function(design) {
  if (any(abs(declared_prob(design, 1) - 0.5) > short_rounding)) return(FALSE)
  if (declared_kind(design) != "matrix") return(TRUE)
  first <- in_arm(design$declaration$permutation_matrix, design, 1)
  codes <- matrix(column_codes(cbind(first, 1 - first)), ncol = 2)
  identical(sort(codes[, 1]), sort(codes[, 2]))
}

# The arm to draw as treated when the two are drawn alike. It depends only on their names, so that
# no other column can change a seed's draws.
conventional_arm <- function(arms) {
  words <- tolower(trim(arms))
  if (words[2] %in% control_words || words[1] %in% treated_words) 1 else 2
}

in_arm <- function(arms, design, arm = design$treated_arm) {
  structure(as.double(as.character(arms) == design$arms[arm]), dim = dim(arms))
}

resorted_remedy <- paste(
  "A declaration follows the rows as they were when it was made. If `data` has been sorted or",
  "merged since, declare it again."
)

check_declared_groups <- function(design, data, observed) {
  if (declared_kind(design) == "counts") {
    prob <- declared_prob(design, 1)
    block <- design$block %||% rep(1L, nrow(data))
    if (any(abs(prob - prob[first_of(block)][block]) > tie_tolerance)) {
      abort("design", "The probabilities of `design` do not follow its blocks. ", resorted_remedy)
    }
  }
  if (is.null(observed)) return()
  if (!is_binary(observed) && all(as_key(observed) %in% design$arms)) {
    abort(
      "design", "`treatment` holds the declaration's arms, ", first_few(design$arms), ". Say ",
      "which is treated, with a condition such as `~ arm == value`. Give any dose as `amount`."
    )
  }
  check_binary(observed, data)
  group_values(observed, design$cluster, data, "`treatment`", "clusters", remedy = resorted_remedy)
}

# The rows that stand for the units of assignment.
declared_leaders <- function(design, n) first_of(design$cluster %||% seq_len(n))

# Why `arm` cannot be the treated one, or NULL if it can.
arm_objection <- function(arm, design, data, observed) {
  prob <- declared_prob(design, arm)
  if (declared_kind(design) == "counts") {
    block <- design$block %||% rep(1L, nrow(data))
    leader <- declared_leaders(design, nrow(data))
    totals <- rowsum(cbind(observed, prob)[leader, , drop = FALSE], block[leader])
    wrong <- which(abs(totals[, 1] - totals[, 2]) >= 1 - tie_tolerance)[1]
    if (!is.na(wrong)) {
      where <- paste0(name_groups(block, wrong), " (", name_rows(which(block == wrong), data), ")")
      return(paste0(
        "it puts ", number(totals[wrong, 2]), if (is.null(design$cluster)) " sources" else
          " clusters", " in arm ", quoted(design$arms[arm]),
        if (!is.null(design$block)) paste(" in block", where), ", where ", totals[wrong, 1],
        " were treated"
      ))
    }
  }
  impossible <- which(abs(observed - prob) == 1)
  if (length(impossible) > 0) {
    paste0(
      "`treatment` is ", observed[impossible[1]], " where the probability of arm ",
      quoted(design$arms[arm]), " is ", prob[impossible[1]], ", in ", name_rows(impossible, data)
    )
  }
}

# The arm that is treated by a column of the arms' names, or else by those names alone; or NA.
named_arm <- function(design, data, treatment) {
  arms <- design$arms
  treated <- which(codes_by_column(arms, treatment, data) == 1)
  if (length(treated) == 1) return(treated)
  words <- tolower(trim(arms))
  # The name "1" does not mark the treated arm, since the other may be "2".
  score <- (words %in% setdiff(treated_words, "1")) - (words %in% control_words)
  if (score[1] == score[2]) NA else which.max(score)
}

# The arm under which `observed` is far more likely, or NA.
likelier_arm <- function(design, observed) {
  leader <- declared_leaders(design, length(observed))
  fit <- vapply(1:2, FUN.VALUE = 0, function(arm) {
    sum(stats::dbinom(observed[leader], 1, declared_prob(design, arm)[leader], log = TRUE))
  })
  if (abs(fit[1] - fit[2]) > log(1000)) which.max(fit) else NA
}

# Which arms a permutation matrix assigns as `observed`, in any of its columns.
listed_arms <- function(design, observed) {
  first <- in_arm(design$declaration$permutation_matrix, design, 1)
  listed <- c(0, length(observed)) %in% colSums(first != observed)
  if (!any(listed)) {
    warn(
      "design", "`treatment` is not a column of the declaration's `permutation_matrix`. ",
      resorted_remedy, " If the matrix is a sample of assignments, use `design_draws()`."
    )
  }
  listed
}

observed_arm <- function(design, data, observed) {
  named <- named_arm(design, data, observed)
  objections <- lapply(1:2, arm_objection, design, data, observed)
  possible <- lengths(objections) == 0
  if (!any(possible)) {
    refuse_assignment(objections[[if (is.na(named)) 2 else named]], ". ", resorted_remedy)
  }
  if (declared_kind(design) == "matrix") {
    listed <- listed_arms(design, observed)
    # A sample of assignments can hold the opposite of the observed one by chance.
    if (is.na(named) && any(listed)) possible <- listed
  }
  if (!all(possible)) {
    if (!is.na(named) && !possible[named]) {
      warn(
        "design", "Taking the declaration's arm ", quoted(design$arms[possible]), " as treated, ",
        "in spite of its name, because ", objections[[named]], ". Check `design` and `treatment`."
      )
    }
    return(which(possible))
  }
  if (!is.na(named)) return(named)
  likelier <- likelier_arm(design, observed)
  if (is.na(likelier)) unknown_arm(design) else likelier
}

presumed_arm <- function(design, data) {
  arm <- match(design$study_arm %||% NA, design$arms)
  if (is.na(arm)) arm <- named_arm(design, data, design$standing)
  if (is.na(arm)) unknown_arm(design) else arm
}

# randomizr's `m` and `prob` describe the second arm.
unknown_arm <- function(design) {
  if (arms_are_alike(design)) return(NA)
  warn(
    "design", "Cannot tell which of the declaration's arms, ", first_few(quoted(design$arms)),
    ", is treated. Taking ", quoted(design$arms[2]), ". To say which, declare them as 0 and 1 in ",
    "`conditions`, with 1 for the treated."
  )
  2
}

# Warns if the data seem to have been sorted since the declaration. Treated counts cannot show that
# for coin flips or before the lottery, but a column of its blocks, clusters or probabilities can.
warn_declared_order <- function(design, data, treatment) {
  declaration <- design$declaration
  declared <- list(blocks = declaration$blocks, clusters = declaration$clusters)
  if (length(c(design$block, design$cluster)) == 0) {
    declared <- list(probabilities = declared_prob(design, 2))
  }
  declared <- Filter(function(x) length(unique(x)) > 1, declared)
  if (length(declared) == 0) return()
  columns <- Filter(function(x) !anyNA(x), simple_columns(data))
  for (what in names(declared)) {
    moved <- moved_column(declared[[what]], columns, treatment, what != "probabilities")
    if (!is.null(moved)) {
      return(warn(
        "design", "The column ", ticked(moved$name), " holds the ", what, " of `design` in ",
        "another order, in ", name_rows(moved$rows, data), ". ", resorted_remedy
      ))
    }
  }
}

# A column that holds `values` in another order, unless one holds them in this order, perhaps
# `relabelled`.
moved_column <- function(values, columns, treatment, relabelled) {
  as_text <- function(x) as_key(if (is.numeric(x)) round(as.double(x), 12) else x)
  values <- as_text(values)
  alike <- function(x, y) identical(as_codes(x), as_codes(y))
  columns <- Filter(function(x) length(unique(x)) == length(unique(values)), columns)
  columns <- lapply(columns, as_text)
  if (any(vapply(columns, if (relabelled) alike else identical, NA, values))) return(NULL)
  for (k in seq_along(columns)) {
    x <- columns[[k]]
    same <- identical(sort(x, method = "radix"), sort(values, method = "radix"))
    if (same && !alike(x, treatment)) {
      return(list(name = names(columns)[k], rows = which(x != values)))
    }
  }
}

#' @export
draw_assignments.spill_design_randomizr <- function(design, count, data, observed) {
  one <- function(column) as.double(in_arm(randomizr::conduct_ra(design$declaration), design))
  draw <- function(columns) matrix(vapply(columns, one, numeric(nrow(data))), nrow(data))
  with_context(
    collect_draws(draw, count, design, data, observed), "design", "Cannot draw from `design`"
  )
}

# randomizr's own lists give every unit the first one's probability, and take clustered coin flips
# for complete randomization.
# A declaration of coin flips or of complete randomization, as the package's own.
declared_lottery <- function(design) {
  prob <- declared_prob(design, design$treated_arm)
  row <- design$cluster %||% seq_along(prob)
  block <- if (declared_kind(design) == "coins") row else design$block %||% rep(1L, length(prob))
  new_lottery(row, block, block, prob, label = design$label, cluster = design$cluster)
}

#' @export
list_assignments.spill_design_randomizr <- function(design) {
  prob <- declared_prob(design, design$treated_arm)
  kind <- declared_kind(design)
  if (kind == "other") return(list_assignments.default(design))
  if (kind == "matrix") {
    check_enumeration(ncol(design$declaration$permutation_matrix))
    listed <- equally_likely(in_arm(design$declaration$permutation_matrix, design))
  } else {
    listed <- in_declared_order(list_assignments(declared_lottery(design)), design)
  }
  wrong <- which(abs(listed$values %*% listed$prob - prob) > half_precision)
  if (length(wrong) > 0) {
    abort(
      "design", "The assignments that `draws = \"all\"` lists do not have the declaration's ",
      "probabilities in ", name_rows(wrong), ". Give `draws` a number."
    )
  }
  listed
}

# Where randomizr lists the same assignments, they keep its order.
in_declared_order <- function(listed, design) {
  count <- length(listed$prob)
  theirs <- tryCatch(error = function(error) NULL, {
    if (randomizr::obtain_num_permutations(design$declaration) == count) {
      in_arm(randomizr::obtain_permutation_matrix(design$declaration, Inf), design)
    }
  })
  if (!identical(dim(theirs), dim(listed$values)) || anyNA(theirs)) return(listed)
  codes <- matrix(column_codes(cbind(theirs, listed$values)), ncol = 2)
  sorted <- match(codes[, 1], codes[, 2])
  if (anyNA(sorted) || anyDuplicated(sorted)) return(listed)
  list(values = theirs, prob = listed$prob[sorted])
}
