# Installs the R packages that are missing from those asked for. Sourced by the other tools.

# The first library that can be written to, made if need be.
writable_library <- function() {
  library <- .libPaths()[1]
  if (file.access(library, 2) != 0) {
    library <- path.expand(strsplit(Sys.getenv("R_LIBS_USER"), .Platform$path.sep)[[1]][1])
    dir.create(library, recursive = TRUE, showWarnings = FALSE)
    .libPaths(c(library, .libPaths()))
  }
  library
}

install_missing <- function(packages, flags = character()) {
  library <- writable_library()
  absent <- function() {
    packages[!nzchar(vapply(packages, function(name) system.file(package = name), ""))]
  }
  if (length(absent()) > 0) {
    # Rscript cannot ask for a mirror, so without one it takes the first that R lists.
    if (identical(unname(getOption("repos")["CRAN"]), "@CRAN@")) {
      utils::chooseCRANmirror(ind = 1, local.only = TRUE)
    }
    # fs, which testthat needs, would otherwise ask for a system library.
    Sys.setenv(USE_BUNDLED_LIBUV = 1)
    utils::install.packages(absent(), library, Ncpus = 2, INSTALL_opts = flags)
  }
  if (length(absent()) > 0) stop("Could not install ", toString(absent()), call. = FALSE)
}

# Installs the package in the working directory, building from clean sources.
install_spillgmm <- function(library = writable_library()) {
  install_missing(c("cli", "generics"))
  arguments <- c("CMD", "INSTALL", "--preclean", "--clean", "-l", shQuote(library), ".")
  log <- suppressWarnings(
    system2(file.path(R.home("bin"), "R"), arguments, stdout = TRUE, stderr = TRUE)
  )
  if (!is.null(attr(log, "status"))) {
    writeLines(log)
    stop(
      "Could not build spillgmm. It needs a C compiler: Rtools on Windows, or on a Mac ",
      "`xcode-select --install`.",
      call. = FALSE
    )
  }
  .libPaths(c(library, .libPaths()))
}
