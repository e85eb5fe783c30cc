# Runs one installed R peer, and prints: seconds, peak MiB, then its results.
# A probability's results are its log and its relative standard error.
arguments <- commandArgs(trailingOnly = TRUE)
name <- arguments[1]
package <- sub("-.*", "", name)
is_old <- function() grepl("lpmvnorm", name) && packageVersion(package) < "1.2"
if (!requireNamespace(package, quietly = TRUE) || is_old()) {
  cat("missing\n")
  quit()
}
table <- unname(as.matrix(read.csv(arguments[2], header = FALSE)))
settings <- as.numeric(arguments[-(1:2)])
n <- nrow(table)
set.seed(0)

# For probabilities the table is (x, y, upper), and the settings are (beta, df, ...).
sites <- table[, 1:2]
upper <- table[, 3]
lower <- rep(-Inf, n)
covariance <- function() exp(-as.matrix(dist(sites)) / settings[1])
# Each package reports a different multiple of the standard error.
summary_of <- function(p, multiple) c(log(p[1]), attr(p, "error") / multiple / p[1])

# The table is one factor's loadings over a row of upper limits for each box. The points are a
# randomised Sobol' sequence, of the length in the settings.
many_boxes <- function(method) {
  loadings <- table[1, ]
  size <- length(loadings)
  factor <- t(chol(outer(loadings, loadings) + diag(1 - loadings^2)))
  method(
    lower = matrix(-Inf, size, n - 1), upper = t(table[-1, ]),
    chol = mvtnorm::ltMatrices(factor[lower.tri(factor, diag = TRUE)], diag = TRUE),
    w = t(qrng::sobol(settings[1], size - 1, randomize = "digital.shift")),
    logLik = identical(method, mvtnorm::slpmvnorm), tol = 1e-300
  )
}

peers <- list(
  "mvtnorm" = function() summary_of(mvtnorm::pmvnorm(lower, upper, sigma = covariance()), 3.5),
  "tlrmvnmvt-dense" = function() summary_of(tlrmvnmvt::pmvn(lower, upper, sigma = covariance()), 2),
  "tlrmvnmvt-TLR" = function() {
    order <- tlrmvnmvt::zorder(sites)
    shared <- list(
      lower, upper[order],
      geom = sites[order, ], kernelType = "matern", para = c(1, settings[1], 0.5, 0),
      algorithm = tlrmvnmvt::TLRQMC(N = settings[3], m = round(sqrt(n)), epsl = settings[4])
    )
    p <- if (is.finite(settings[2])) {
      do.call(tlrmvnmvt::pmvt, c(shared, df = settings[2]))
    } else {
      do.call(tlrmvnmvt::pmvn, shared)
    }
    summary_of(p, 2)
  },
  "TruncatedNormal" = function() {
    p <- TruncatedNormal::pmvnorm(sigma = covariance(), lb = lower, ub = upper)
    c(log(p[1]), attr(p, "relerr"))
  },
  "VeccTMVN" = function() {
    summary_of(VeccTMVN::pmvn(
      lower, upper, rep(0, n),
      locs = sites, covName = "matern_isotropic", covParms = c(1, settings[1], 0.5, 0),
      reorder = 3, NLevel2 = settings[3]
    ), 1)
  },
  # Here the table has a fourth column, of lower limits.
  "VeccTMVN-box" = function() {
    p <- VeccTMVN::pmvn(
      table[, 4], upper, rep(0, n),
      locs = sites, covName = "matern_isotropic", covParms = c(1, settings[1], 0.5, 0),
      reorder = 3, retlog = TRUE, NLevel2 = 1000
    )
    c(p[1], if (is.null(attr(p, "error"))) NaN else attr(p, "error"))
  },
  "mvtnorm-lpmvnorm" = function() head(many_boxes(mvtnorm::lpmvnorm), 200),
  "mvtnorm-slpmvnorm" = function() head(many_boxes(mvtnorm::slpmvnorm)$logLik, 200),
  # Here the table is a correlation matrix, and the settings are (df, runs).
  "mvtnorm-qmvt" = function() {
    replicate(settings[2], mvtnorm::qmvt(0.95, tail = "both", df = settings[1], corr = table)$quantile)
  },
  "GpGp-fit" = function() {
    GpGp::fit_model(table[, 3], sites, matrix(1, n), "exponential_isotropic", silent = TRUE)$loglik
  },
  # Here the table is (longitude, latitude, y, whether the row is for training).
  "GpGp-predict" = function() {
    train <- table[, 4] == 1
    design <- cbind(1, sites)
    fit <- GpGp::fit_model(
      table[train, 3], sites[train, ], design[train, ], "exponential_sphere", silent = TRUE
    )
    errors <- GpGp::predictions(fit, sites[!train, ], design[!train, ]) - table[!train, 3]
    c(mean(abs(errors)), sqrt(mean(errors^2)))
  },
  # Here the table is the mean beside the covariance, and the settings are (threshold, nugget).
  "excursions" = function() {
    precision <- solve(table[, -1] + settings[2] * diag(n))
    found <- excursions::excursions(
      alpha = 0.05, u = settings[1], mu = table[, 1], type = ">", F.limit = 0.05, max.threads = 1,
      Q = Matrix::Matrix((precision + t(precision)) / 2, sparse = TRUE)
    )
    sum(found$E)
  },
  # Here the table is the (row, column, value) of a sparse precision, and the mean is in column 0.
  "excursions-sparse" = function() {
    is_mean <- table[, 2] == 0
    entries <- table[!is_mean, ]
    found <- excursions::excursions(
      alpha = 0.05, u = 0, mu = table[is_mean, 3], type = ">", F.limit = 0.05, max.threads = 1,
      Q = Matrix::sparseMatrix(entries[, 1], entries[, 2], x = entries[, 3])
    )
    sum(found$E)
  }
)

seconds <- system.time(result <- peers[[name]]())[["elapsed"]]
status <- readLines("/proc/self/status")
peak <- as.numeric(gsub("[^0-9]", "", grep("VmHWM", status, value = TRUE))) / 1024
cat("\n", seconds, peak, format(result, digits = 10), "\n")
