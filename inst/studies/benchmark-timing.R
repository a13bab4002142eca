# How the benchmarks time a job and keep the result.

# The pause lets the last job's threads go to sleep.
seconds <- function(job, times = 5) {
  min(replicate(times, {
    Sys.sleep(0.2)
    started <- Sys.time()
    suppressMessages(job())
    as.double(Sys.time() - started, units = "secs")
  }))
}

processor <- local({
  lines <- readLines("/proc/cpuinfo")
  field <- function(name) sub(".*: ", "", grep(paste0("^", name), lines, value = TRUE)[1])
  paste0(field("model name"), ", family ", field("cpu family"))
})

rows <- list()
record <- function(work, value, unit, target = "") {
  message(sprintf("%-62s %8.3g %s", work, value, unit))
  rows[[work]] <<- data.frame(work, value = signif(value, 3), unit, target, processor)
}

# Seconds, and the peak megabytes of the whole process, for `job(input)` in a fresh R. It takes
# the package from `library`, if that is given.
in_fresh_process <- function(job, input, times = 1, library = NULL) {
  file <- tempfile(fileext = ".rds")
  saveRDS(
    list(
      job = job, input = input, seconds = seconds,
      helpers = mget(c("study_of", "ring_of"), globalenv())
    ),
    file
  )
  code <- paste0(
    "library(spillgmm, lib.loc = ", deparse(library), "); x <- readRDS('", file, "'); ",
    "invisible(list2env(x$helpers, globalenv())); options(cli.progress_show_after = Inf); ",
    "time <- x$seconds(function() x$job(x$input), ", times, "); ",
    "peak <- grep('VmHWM', readLines('/proc/self/status'), value = TRUE); ",
    "cat(time, as.double(gsub('[^0-9]', '', peak)) / 1000)"
  )
  output <- system2(file.path(R.home("bin"), "Rscript"), c("-e", shQuote(code)), stdout = TRUE)
  setNames(scan(text = output, quiet = TRUE), c("seconds", "megabytes"))
}
