# Times one R fit. Usage: Rscript peers.R METHOD TAU ROWS COLUMNS FOLDER
# Reads FOLDER/y.bin and FOLDER/A.bin (by columns), or the triplets of a sparse matrix for "sfn".
# Writes the median seconds of the calls after the first, 1 if the fit converged, and the coefficients.
args <- commandArgs(trailingOnly = TRUE)
method <- args[1]
tau <- as.numeric(args[2])
m <- as.integer(args[3])
n <- as.integer(args[4])
read <- function(name) {
  path <- file.path(args[5], paste0(name, ".bin"))
  readBin(path, "double", file.size(path) / 8)
}
package <- switch(method, conquer = , conquer.reg = "conquer", lmrob = "robustbase", "quantreg")
if (!suppressMessages(require(package, character.only = TRUE, quietly = TRUE))) quit(status = 3)

y <- read("y")
if (method == "sfn") {
  A <- new("matrix.csr", ra = read("values"), ja = as.integer(read("columns")) + 1L,
           ia = as.integer(read("starts")) + 1L, dimension = c(m, n))
  room <- list(nsubmax = n * n, tmpmax = n * n, nnzlmax = n * n)
} else {
  A <- matrix(read("A"), m, n)
  predictors <- A[, -1, drop = FALSE]  # conquer adds the intercept itself
}
set.seed(1)
converged <- TRUE
fit <- switch(method,
  fn = function() rq.fit(A, y, tau, method = "fn")$coefficients,
  pfn = function() rq.fit(A, y, tau, method = "pfn")$coefficients,
  sfn = function() {
    found <- rq.fit.sfn(A, y, tau, control = room)
    converged <<- found$ierr == 0
    found$coefficients
  },
  lmrob = function() {
    found <- lmrob.fit(A, y, lmrob.control())
    converged <<- found$converged
    found$coefficients
  },
  conquer = function() {
    found <- conquer(predictors, y, tau, iteMax = 5000)
    converged <<- found$ite < 5000
    found$coeff
  },
  # It standardises the columns, and takes strengths for the mean loss, from FOLDER/strengths.bin.
  conquer.reg = function() conquer.reg(predictors, y, read("strengths"), tau)$coeff
)
# quantreg reports a failure by a warning. pfn also warns when it takes a larger sample, which is none.
note <- function(warning) {
  if (!grepl("fixups", conditionMessage(warning))) converged <<- FALSE
  invokeRestart("muffleWarning")
}

times <- c()
while (length(times) < 2 && sum(times) < 5 || length(times) < 4 && sum(times) < 1) {
  start <- Sys.time()
  coef <- withCallingHandlers(fit(), warning = note)
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}
warm <- if (length(times) > 1) median(times[-1]) else times
writeBin(c(warm, as.numeric(converged), as.numeric(coef)), file.path(args[5], "result.bin"))
