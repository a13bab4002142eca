# Installs the package and runs the README's example. Run it from the package's root.

source("tools/setup.R")
install_spillgmm()

readme <- readLines("README.md")
start <- match("```r", readme)
end <- start + match("```", readme[-seq_len(start)])
png("spillgmm-example.png", 1400, 800, res = 180)
source(exprs = parse(text = readme[(start + 1):(end - 1)]), print.eval = TRUE, echo = FALSE)
invisible(dev.off())
message("\nThe plot is in spillgmm-example.png.")
