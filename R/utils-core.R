# Calling the C core, and reporting its failures; progress bars and seeds.

process <- new.env(parent = emptyenv())

# A forked child shares the processors with its siblings, so it gets one thread. The core detects a
# fork made after it was loaded. Only the parallel package knows of one made before.
.onLoad <- function(libname, pkgname) {
  is_child <- if (isNamespaceLoaded("parallel")) asNamespace("parallel")[["isChild"]]
  process$forked <- is.function(is_child) && is_child()
}

# Clusters and CRAN cap every package's threads with OMP_THREAD_LIMIT.
allowed_threads <- function() {
  threads <- check_count(getOption("spillgmm.threads", 2), "spillgmm.threads", high = 1024)
  limit <- strtoi(Sys.getenv("OMP_THREAD_LIMIT"), 10)
  if (isTRUE(process$forked)) 1 else min(threads, limit[limit > 0], na.rm = TRUE)
}

core_args <- function(..., on_progress = NULL) {
  simd <- getOption("spillgmm.simd")
  host <- list(
    threads = allowed_threads(),
    simd = if (isFALSE(simd)) "portable" else if (identical(simd, "avx2")) "avx2" else "widest",
    memory = 1e9 * get_limit("memory"), on_progress = on_progress
  )
  list(..., host = host)
}

# A copy that nothing else points to. data.table changes vectors in place, and with them every
# object that R's own assignment left sharing their memory.
own_copy <- function(x) {
  if (!is.atomic(x) && !is.list(x)) return(x)
  if (!is.data.frame(x)) return(.Call(ffi_copy, core_args(x = x)))
  kept <- attributes(x)[setdiff(names(attributes(x)), ".internal.selfref")]
  kept$row.names <- .row_names_info(x, 0L)
  `attributes<-`(lapply(unclass(x), own_copy), lapply(kept, own_copy))
}

# The b >= 0 that minimizes b'hb / 2 - m'b.
nonnegative <- function(h, m) as.vector(.Call(ffi_nonnegative, core_args(h = h, m = m))$slopes)

core_failure <- function(kind, detail) {
  switch(kind,
    memory = refuse_memory("more memory", "Use fewer draws, moments, outcomes or units"),
    absorb = abort(
      "numbers", "The fixed effects overlap too thinly to be separated. Use fewer sets of them."
    ),
    numbers = abort(
      "numbers", "Cannot compute ", detail, ": its entries overflow. ",
      "Rescale the outcome, `size` or `amount`, or lower the projection's `degree`."
    ),
    abort(
      "corrupt", "The ", ticked(detail), " in this study or fit is not as spillgmm made it. ",
      "Build the object again, and do not edit it by hand."
    )
  )
}

# Returns a function of the share done. The bar shows only if the caller runs long.
progress_meter <- function(name, caller = parent.frame()) {
  # In a knitted document, the bar would be printed among the results.
  if (isTRUE(getOption("knitr.in.progress"))) return(identity)
  bar <- cli::cli_progress_bar(name, total = 1000, auto_terminate = FALSE, .envir = caller)
  function(done) cli::cli_progress_update(set = floor(1000 * done), id = bar, .envir = caller)
}

# A fixed generator, so that a seed gives the same draws whatever the caller's RNGkind().
with_seed <- function(seed, code) {
  if (is.null(forced(seed, "seed"))) return(code)
  seed <- check_number(seed, "seed", -.Machine$integer.max, .Machine$integer.max, whole = TRUE)
  global <- globalenv()
  before <- global$.Random.seed
  kinds <- RNGkind()
  on.exit({
    if (is.null(before)) {
      suppressWarnings(RNGkind(kinds[1], kinds[2], kinds[3]))
      rm(".Random.seed", envir = global)
    } else {
      global[[".Random.seed"]] <- before
    }
  })
  set.seed(seed, kind = "Mersenne-Twister", normal.kind = "Inversion", sample.kind = "Rejection")
  code
}
