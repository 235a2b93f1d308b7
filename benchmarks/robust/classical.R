# Fits many small problems by the classical estimators. Usage: Rscript classical.R IN OUT METHOD...
# IN holds, for each problem, its rows and columns, then A by columns, then y, all as doubles.
# OUT gets each method's coefficients in turn for each problem, or NaN where it fails.
args <- commandArgs(trailingOnly = TRUE)
for (package in c("MASS", "quantreg", "robustbase")) {
  if (!suppressMessages(require(package, character.only = TRUE, quietly = TRUE))) quit(status = 3)
}
methods <- list(
  lm = function(A, y) lm.fit(A, y)$coefficients,
  rlm = function(A, y) rlm(A, y, maxit = 200)$coefficients,
  rq = function(A, y) rq.fit(A, y, method = "fn")$coefficients,
  lmrob = function(A, y) {
    lmrob.fit(A, y, lmrob.control(k.max = 1000, max.it = 500))$coefficients
  }
)[args[-(1:2)]]

set.seed(1)
input <- file(args[1], "rb")
output <- file(args[2], "wb")
while (length(size <- readBin(input, "double", 2))) {
  A <- matrix(readBin(input, "double", prod(size)), size[1])
  y <- readBin(input, "double", size[1])
  for (fit in methods) {
    coef <- tryCatch(suppressWarnings(fit(A, y)), error = function(e) rep(NaN, size[2]))
    writeBin(as.numeric(coef), output)
  }
}
close(output)
