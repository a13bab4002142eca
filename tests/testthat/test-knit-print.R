label <- "a_b *c* $x$ <b> | \\foo & 50% #1 [d](e) \\(f\\) -- @g"

skip_without_pandoc <- function() {
  testthat::skip_if_not_installed("rmarkdown")
  testthat::skip_if_not(rmarkdown::pandoc_available("2.0"), "pandoc is missing")
}

# The file that some `lines` of R Markdown knit to, with the objects in `...` at hand.
knitted <- function(lines, format, ...) {
  folder <- tempfile()
  dir.create(folder)
  source <- file.path(folder, "report.Rmd")
  writeLines(lines, source)
  rmarkdown::render(source, format, quiet = TRUE, envir = list2env(list(...), parent = globalenv()))
}

# A file's text in one line, after pandoc has converted it `to` another format.
read_back <- function(file, to = "plain") {
  out <- tempfile()
  rmarkdown::pandoc_convert(file, to, output = out, options = "--columns=1000")
  gsub("\\s+", " ", paste(readLines(out, encoding = "UTF-8"), collapse = " "))
}

chunk <- function(...) c("---", "title: Results", "---", "```{r, echo = FALSE}", ..., "```")

test_that("labels stay text in HTML, LaTeX and Word", {
  skip_without_pandoc()
  data <- toy_arms()
  data$arm[data$arm == "cash"] <- label
  data$zone <- paste0(label, data$zone)
  about <- summary(arms_study(data))
  for (format in list(rmarkdown::html_fragment(), rmarkdown::word_document())) {
    file <- knitted(chunk("about"), format, about = about)
    # In the sentence on the arms, in a heading, and in the cells of two blocks.
    expect_length(gregexpr(label, read_back(file), fixed = TRUE)[[1]], 4)
    expect_match(read_back(file, "html"), "<table", fixed = TRUE)
  }
  tex <- readLines(knitted(chunk("about"), rmarkdown::latex_fragment(), about = about))
  expect_match(tex, "\\begin{longtable}", fixed = TRUE, all = FALSE)
  expect_match(
    paste(tex, collapse = " "),
    "a\\_b *c* \\$x\\$ \\textless b\\textgreater{} \\textbar{} \\textbackslash foo \\& 50\\% \\#1",
    fixed = TRUE
  )
})

test_that("a knitted result has the printout's verdicts and numbers", {
  skip_without_pandoc()
  fit <- toy_reach()
  effect <- spill_effect(fit)
  lines <- chunk("fit", "knitr::knit_print(effect, level = 0.9)", "print(effect)")
  file <- knitted(lines, rmarkdown::html_fragment(), fit = fit, effect = effect)
  text <- read_back(file)
  expect_match(text, "No spillovers: p \u2264 0.017 (among the untreated \u2264", fixed = TRUE)
  expect_match(text, "Estimate 90% interval p-value", fixed = TRUE)
  row <- regmatches(text, regexec(" Spillover (\\S+) (\\S+) to (\\S+)", text))[[1]]
  expect_same(as.numeric(row[-1]), c(coef(effect)[2], confint(effect, 2, 0.9)), 0.005)
  expect_length(grep("<table", readLines(file)), 2)
  expect_match(text, "Estimate 95% interval p-value", fixed = TRUE)
  expect_null(getOption("spillgmm.divert"))
})

test_that("a document that pandoc will not read gets the printout", {
  skip_if_not_installed("knitr")
  study <- toy_study()
  text <- knitr::knit(text = chunk("study"), quiet = TRUE, envir = environment())
  expect_match(text, "## A study of 90 sources", fixed = TRUE)
})

test_that("code in a sentence cannot end early, and other output is kept", {
  expect_equal(markdown_paragraph("text", "Use `` `a b` `` or `c`"), "Use `` `a b` `` or ` c `")
  expect_equal(markdown_paragraph("text", "a `` b"), "a &#96;&#96; b")
  expect_equal(markdown_lines(print(1)), "    [1] 1")
})

test_that("spillover() knits as one captioned table, whose labels stay text", {
  skip_without_pandoc()
  data <- toy_data()
  data[[label]] <- data$y2
  formula <- eval(bquote(cbind(y, .(as.name(label))) ~ x))
  result <- spillover(formula, toy_study(data))
  total <- sprintf("in total %.2f %.2f", coef(result)[4], coef(result)[10])
  for (format in list(rmarkdown::html_fragment(), rmarkdown::word_document())) {
    file <- knitted(chunk("result"), format, result = result)
    html <- read_back(file, "html")
    expect_length(gregexpr("<table", html)[[1]], 1)
    expect_match(html, "<caption>Effects on y and .*90 units in 30 clusters")
    expect_no_match(html, "<pre|reach50|conf.low")
    # In the caption, and at the head of its column.
    expect_gte(length(gregexpr(label, read_back(file), fixed = TRUE)[[1]]), 2)
    expect_match(read_back(file), total)
  }
  lines <- sub("echo", "tab.cap = 'Main results', echo", chunk("result"))
  tex <- readLines(knitted(lines, rmarkdown::latex_fragment(), result = result))
  expect_match(tex, "\\caption{Main results}", fixed = TRUE, all = FALSE)
})

test_that("the template knits, with distances and without, and has no console text", {
  skip_without_pandoc()
  draft <- rmarkdown::draft(tempfile(fileext = ".Rmd"), "report", "spillgmm", edit = FALSE)
  lines <- readLines(draft)
  report <- function(lines, ...) {
    file <- knitted(lines, rmarkdown::html_fragment(), ...)
    expect_no_match(readLines(file), "<pre")
    read_back(file)
  }

  text <- report(sub("seed = 1", "draws = 39, seed = 1", lines, fixed = TRUE))
  expect_match(text, "Effects on income (simulated data). 400 units", fixed = TRUE)
  expect_match(text, "Half of the spillover is within (km)", fixed = TRUE)
  expect_match(text, "has one sign, fades with distance")

  start <- grep("{r experiment}", lines, fixed = TRUE)
  end <- start + match("```", lines[-seq_len(start)])
  data <- transform(toy_data(), home = id %% 30)
  data[[label]] <- data$x
  study <- toy_study(data, design = design_complete(), space = NULL)
  result <- spillover(eval(bquote(cbind(y, .(as.name(label))) ~ 1)), study, exposure_group(~home))
  text <- report(lines[-(start:end)], study = study, result = result, bands = NULL, placebo = NULL)
  expect_match(text, paste("Effects on y and", label), fixed = TRUE)
  expect_match(text, "take the mapping as known")
})

test_that("a result can stand in a sentence, and a label's backticks stay text", {
  skip_without_pandoc()
  policy <- without_advice("spill_policy")(spill_effect(toy_reach()))
  fit <- toy_reach()
  fit$frame$outcome <- "a `b` c"
  lines <- c("It is `r policy`.", "", chunk("fit"))
  file <- knitted(lines, rmarkdown::html_fragment(), policy = policy, fit = fit)
  numbers <- sprintf("%.2f", c(coef(policy), confint(policy)))
  sentence <- sprintf("It is %s (95%% interval %s to %s).", numbers[1], numbers[2], numbers[3])
  expect_match(read_back(file), sentence, fixed = TRUE)
  expect_match(readLines(file), "Spillovers in a `b` c", fixed = TRUE, all = FALSE)
  expect_refusal(knitr::knit_print(toy_study(), inline = TRUE), "chunk of its own")
})
