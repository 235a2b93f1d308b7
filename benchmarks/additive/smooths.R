# R's side of smooths.py: `Rscript smooths.R job file...`.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)

# This prints the seconds that a fit takes, and its predictions for the rows that are held out.
predicted <- function(table, fit) {
  held <- table$held == 1
  found <- tryCatch(error = function(e) rep(NaN, sum(held) + 1), suppressWarnings({
    seconds <- system.time(capture.output(model <- fit(table[!held, ])))[[3]]
    c(seconds, predict(model, table[held, ]))
  }))
  cat(found, "\n")
}

additive <- function(family, basis, k) function(table) {
  table$g <- factor(table$g)
  smooths <- sprintf("s(%s, bs = '%s', k = %d)", c("a", "b", "c"), basis, k)
  formula <- reformulate(c("x", smooths, "s(g, bs = 're')"), "y")
  predicted(table, function(data) gam(formula, family(), data, method = "REML"))
}

quantile <- function(table) {
  k <- min(20, length(unique(table$x[table$held == 0])))
  formula <- reformulate(sprintf("s(x, bs = 'cr', k = %d)", k), "y")
  predicted(table, function(data) qgam::qgam(formula, data, table$tau[1]))
}

jobs <- list(
  scat = additive(scat, "cr", 20), default_scat = additive(scat, "tp", 10),
  gam = additive(gaussian, "cr", 20), qgam = quantile
)
for (path in arguments[-1]) jobs[[arguments[1]]](read.csv(path))
