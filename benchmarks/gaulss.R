# The held-out log-likelihood of mgcv's Gaussian location-scale model, on designs given as they are.
# Each file has the columns fold, y, A0, A1, ... and Z0, Z1, ...; one line is printed for each.
suppressMessages(library(mgcv))

for (path in commandArgs(trailingOnly = TRUE)) {
  table <- read.csv(path)
  rows <- function(keep) {
    block <- function(prefix) as.matrix(table[keep, startsWith(names(table), prefix), drop = FALSE])
    list(y = table$y[keep], A = block("A"), Z = block("Z"))
  }
  scores <- rep(NA, nrow(table))
  for (fold in unique(table$fold)) {
    held <- table$fold == fold
    try(silent = TRUE, {
      fit <- suppressWarnings(gam(list(y ~ A - 1, ~ Z - 1), family = gaulss(), data = rows(!held)))
      # The second column is the reciprocal of the standard deviation.
      at <- predict(fit, rows(held), type = "response")
      scores[held] <- dnorm(table$y[held], at[, 1], 1 / at[, 2], log = TRUE)
    })
  }
  cat(mean(scores), "\n")
}
