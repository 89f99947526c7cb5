# Rscript rivals.R QUESTION PACKAGES TRAJECTORIES SUBJECTS REPLICATES CORES
#
# The last line printed is the answer: an estimate, and its 95% interval if the package gives one.
# The branches for icenReg and fdapace have never been run, for want of those packages.

given <- commandArgs(trailingOnly = TRUE)
question <- given[1]
packages <- strsplit(given[2], ",")[[1]]
replicates <- as.integer(given[5])
cores <- if (.Platform$OS.type == "windows") 1L else as.integer(given[6])
for (name in packages) suppressPackageStartupMessages(library(name, character.only = TRUE))
set.seed(1)

long <- read.csv(given[3])
subjects <- read.csv(given[4])
subjects$right[is.na(subjects$right)] <- Inf
times <- sort(unique(long$time))
values <- matrix(NA_real_, nrow(subjects), length(times))
values[cbind(match(long$id, subjects$id), match(long$time, times))] <- long$value

# Two components; `bands` adds pointwise intervals for each subject's curve.
components <- function(values, bands = FALSE) {
  if ("fdapace" %in% packages) {
    rows <- lapply(seq_len(nrow(values)), function(i) values[i, ])
    fit <- FPCA(rows, rep(list(times), length(rows)), list(methodSelectK = 2, methodXi = "CE"))
    if (bands) lapply(fit$xiVar, function(each) 1.96 * sqrt(rowSums((fit$phi %*% each) * fit$phi)))
    return(list(scores = fit$xiEst, functions = fit$phi, eigenvalues = fit$lambda))
  }
  fit <- fpca.sc(Y = values, argvals = times, npc = 2, var = bands)
  list(scores = fit$scores, functions = fit$efunctions, eigenvalues = fit$evalues)
}

# Proportional hazards with a flexible baseline. icenReg's standard errors need a bootstrap of their own.
hazard <- function(table, terms, errors = FALSE) {
  if ("icenReg" %in% packages) {
    formula <- as.formula(paste("cbind(left, right) ~", terms))
    fit <- ic_sp(formula, data = table, model = "ph", bs_samples = if (errors) replicates else 0)
    return(list(estimates = fit$coefficients, covariance = fit$var))
  }
  table$left[table$left == 0] <- NA
  table$right[is.infinite(table$right)] <- NA
  formula <- as.formula(paste("survival::Surv(left, right, type = 'interval2') ~", terms))
  fit <- flexsurvspline(formula, data = table, k = 1, scale = "hazard", hessian = errors)
  list(estimates = coef(fit), covariance = if (errors) vcov(fit))
}

# Both stages on these subjects, with the components' signs matched to `reference`.
chained <- function(rows, reference) {
  found <- components(values[rows, ])
  signs <- sign(colSums(found$functions * reference))
  table <- cbind(subjects[rows, ], first = found$scores[, 1] * signs[1], second = found$scores[, 2] * signs[2])
  hazard(table, "z + first + second")$estimates[c("z", "first", "second")]
}

if (question == "event") {
  fit <- hazard(subjects, "z", errors = TRUE)
  at <- match("z", names(fit$estimates))
  answer <- fit$estimates[at] + c(0, -1.96, 1.96) * sqrt(as.matrix(fit$covariance)[at, at])
} else if (question == "fpca") {
  answer <- components(values, bands = TRUE)$eigenvalues[1]
} else {
  reference <- components(values)$functions
  samples <- replicate(replicates, sample(nrow(subjects), replace = TRUE), simplify = FALSE)
  again <- parallel::mclapply(samples, chained, reference, mc.cores = cores)
  if (!all(vapply(again, is.numeric, TRUE))) stop("A replicate failed: ", Find(Negate(is.numeric), again))
  ends <- apply(do.call(rbind, again), 2, quantile, c(0.025, 0.975))
  answer <- c(chained(seq_len(nrow(subjects)), reference)["z"], ends[, "z"])
}
cat("\n", answer, "\n")
