# Holds R/ to the floors that CONTRIBUTING.md draws: every file is on one floor, refers to no floor
# above its own, and lies on no circle. Run it from the package's root.

# The table's rows run from the top floor down, with file names or globs in the last column.
read_floors <- function(path = "CONTRIBUTING.md") {
  lines <- readLines(path)
  rows <- lines[-seq_len(grep("| floor | files in `R/` |", lines, fixed = TRUE) + 1)]
  rows <- rows[seq_len(match("", rows) - 1)]
  lapply(regmatches(rows, gregexpr("`[^`]+`", rows)), gsub, pattern = "`", replacement = "")
}

# The names that a file defines, and those that its code takes from elsewhere.
read_names <- function(file) {
  code <- Filter(function(x) is.call(x) && identical(x[[1]], quote(`<-`)), as.list(parse(file)))
  list(
    defined = vapply(code, function(x) as.character(x[[2]]), ""),
    used = unlist(lapply(code, function(x) codetools::findGlobals(as.function(list(x[[3]])))))
  )
}

files <- sub("[.]R$", "", list.files("R", "[.]R$"))
contents <- lapply(file.path("R", paste0(files, ".R")), read_names)
defined <- lapply(contents, `[[`, "defined")
home <- setNames(rep(files, lengths(defined)), unlist(defined))
floors <- read_floors()
holds <- function(globs) grepl(paste(glob2rx(globs), collapse = "|"), files)
on_floor <- vapply(floors, holds, logical(length(files)))
depth <- setNames(max.col(on_floor, "first"), files)

references <- do.call(rbind, Map(function(file, content) {
  name <- setdiff(intersect(content$used, names(home)), content$defined)
  data.frame(from = rep(file, length(name)), name = name, to = unname(home[name]))
}, files, contents))

reaches <- matrix(FALSE, length(files), length(files), dimnames = list(files, files))
reaches[cbind(references$from, references$to)] <- TRUE
for (via in files) reaches <- reaches | outer(reaches[, via], reaches[via, ], `&`)

describe <- function(chosen, fault) {
  with(references[chosen, ], sprintf("%s uses %s from %s, %s", from, name, to, fault))
}
faults <- c(
  sprintf("%s is on %d floors", files, rowSums(on_floor))[rowSums(on_floor) != 1],
  sprintf("%s matches no file", Filter(function(glob) !any(holds(glob)), unlist(floors))),
  sprintf("%s is defined twice", names(home)[duplicated(names(home))]),
  describe(depth[references$to] < depth[references$from], "on a higher floor"),
  describe(reaches[cbind(references$to, references$from)], "which leads back to it")
)
writeLines(if (length(faults) > 0) faults else "The floors hold.")
quit(status = as.integer(length(faults) > 0))
