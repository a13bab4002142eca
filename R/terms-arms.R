# Rules and deliveries that are given as arms.

refuse_held_arms <- function(held, arms, arg) {
  abort(
    "arm", ticked(arg), " moves ", describe_arms(held, arms),
    ", which this fit holds where it is. ",
    "To compare arms, give `spill_effect()` the fits of them all, or fit `exposure_joint()`."
  )
}

# The arms' codes by row, or NULL for plain numbers where those can only mean one thing.
read_arm_column <- function(spec, study) {
  arms <- study$arms
  x <- read_column(spec, study$data)
  if (holds_numbers(x) && !all(as_key(unique(x)) %in% arms$labels)) {
    if (n_layers(study) == 1 && is.null(value_labels(column_values(spec, study$data)))) {
      return(NULL)
    }
    if (isTRUE(all(x == 0))) return(integer(length(x)))
  }
  text <- read_arm_labels(spec, study$data, arms$labels[1])
  where <- if (length(spec$values) != 1) function(at) name_rows(at, study$data)
  arm_codes(text, arms, spec_title(spec), where)
}

# A rule's `values` in the study's layers, with its `label`; or NULL as in read_arm_column().
read_arm_rule <- function(rule, arg, study) {
  arms <- study$arms
  if (is.factor(rule)) rule <- as.character(rule)
  is_column <- is.character(rule) && length(rule) == 1 && !trim(rule) %in% arms$labels &&
    rule %in% names(study$data)
  spec <- if (is.character(rule) && !is_column) list(values = rule, arg = arg) else
    column_spec(rule, arg, optional = FALSE)
  codes <- read_arm_column(spec, study)
  if (is.null(codes)) return(NULL)
  if (any(codes %in% arms$held)) refuse_held_arms(intersect(arms$held, codes), arms, arg)
  label <- if (any(codes != codes[1])) describe_column_rule(spec) else
    if (codes[1] == 0) "treating no one" else
      paste("giving everyone", describe_arms(codes[1], arms))
  list(values = in_layers(codes, arms$layers), label = label)
}

describe_column_rule <- function(spec) {
  if (is.null(spec$label)) "the given assignment" else paste("the rule", as_code(spec$label))
}
