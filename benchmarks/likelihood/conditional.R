# R's side of conditional.py: `Rscript conditional.R job file...`.
arguments <- commandArgs(trailingOnly = TRUE)

# A file has the columns held, y, A0, A1, ... and Z0, Z1, ... This prints the summed log-likelihood
# of the held-out rows under mgcv's Gaussian location-scale model, or NaN if that fails.
held_out_likelihood <- function(path) {
  table <- read.csv(path)
  rows <- function(keep) {
    block <- function(prefix) as.matrix(table[keep, startsWith(names(table), prefix), drop = FALSE])
    list(y = table$y[keep], A = block("A"), Z = block("Z"))
  }
  held <- table$held == 1
  score <- tryCatch(error = function(e) NaN, suppressWarnings({
    fit <- mgcv::gam(list(y ~ A - 1, ~ Z - 1), family = mgcv::gaulss(), data = rows(!held))
    at <- predict(fit, rows(held), type = "response") # the mean, and 1 / the standard deviation
    sum(dnorm(table$y[held], at[, 1], 1 / at[, 2], log = TRUE))
  }))
  cat(score, "\n")
}

# A file has the columns y, A0, A1, ... This prints the median seconds of three fits of the 99
# percentiles, and their summed check loss.
percentiles <- function(path) {
  table <- as.matrix(read.csv(path))
  y <- table[, 1]
  A <- table[, -1]
  taus <- 1:99 / 100
  seconds <- numeric(3)
  for (k in 1:3) {
    seconds[k] <- system.time(fit <- suppressWarnings(quantreg::rq.fit.pfnb(A, y, taus)))[[3]]
  }
  r <- y - A %*% fit$coefficients
  cat(median(seconds), format(sum(t(r) * (taus - t(r < 0))), digits = 15), "\n")
}

job <- list(gaulss = held_out_likelihood, pfnb = percentiles)[[arguments[1]]]
if (arguments[1] == "gaulss") suppressMessages(library(mgcv))
for (path in arguments[-1]) job(path)
