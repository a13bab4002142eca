# A path holds a `support`, an effect, policy or combination in `items` for each of its fits, and
# the `selected` one.

new_path <- function(support, items) {
  selected <- items[[match(support$selected, support$table$support)]]
  new_saved(list(support = support, items = items, selected = selected), "spill_path")
}

check_path <- function(x, arg) check_saved(x, arg, "spill_path", "`spill_effect()`")

#' @export
leading_item.spill_path <- function(x) check_path(x, "effect")$selected

#' @export
map_items.spill_path <- function(x, fun, ...) {
  path <- check_path(x, "effect")
  new_path(path$support, map_quietly(path$items, fun, ...))
}
