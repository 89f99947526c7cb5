# Writes the five data sets and survival.json. Run `Rscript survival.R` in this folder.
library(survival)
library(coxme)
library(splines)

json <- function(x, indent = "") {
  if (is.list(x)) {
    inner <- paste0(indent, "  ")
    items <- paste0(inner, '"', names(x), '": ', vapply(x, json, "", inner))
    return(paste0("{\n", paste(items, collapse = ",\n"), "\n", indent, "}"))
  }
  text <- if (is.character(x)) paste0('"', x, '"') else as.character(signif(x, 6))
  if (length(x) == 1) text else paste0("[", paste(text, collapse = ", "), "]")
}
keep <- function(table, name) {
  write.csv(cbind(id = seq_len(nrow(table)), table), paste0(name, ".csv"), row.names = FALSE, quote = FALSE)
  table
}
effects <- function(fit, terms) {
  at <- match(terms, names(coef(fit)))
  se <- sqrt(diag(as.matrix(vcov(fit))))
  setNames(lapply(at, function(k) list(estimate = coef(fit)[[k]], se = se[[k]])), terms)
}

# Competing causes: progression to a plasma cell malignancy, and death before it. Months.
gammopathy <- keep(with(mgus2, data.frame(
  time = ifelse(pstat == 1, ptime, futime), event = pmax(pstat, death),
  cause = ifelse(pstat == 1, "progression", ifelse(death == 1, "death", "")), age, male = 1 * (sex == "M")
)), "mgus2")
causes <- c("progression", "death")
months <- c(12, 60, 120, 180, 240, 300)
state <- factor(gammopathy$cause, c("", causes), c("censored", causes))
curves <- summary(survfit(Surv(gammopathy$time, state) ~ 1), times = months)
mgus2_values <- list(
  cox = sapply(causes, simplify = FALSE, function(name) {
    effects(coxph(Surv(time, cause == name) ~ age + male, gammopathy), c("age", "male"))
  }),
  aalen_johansen = c(list(time = months), sapply(causes, simplify = FALSE, function(name) {
    k <- match(name, curves$states)
    list(estimate = curves$pstate[, k], se = curves$std.err[, k])
  }))
)

# An effect that fades: the Karnofsky score's log hazard ratio per point. Days.
lung <- keep(with(veteran, data.frame(time, event = status, karno, trt = trt - 1, prior = prior / 10)), "veteran")
days <- c(10, 30, 60, 90, 120, 180, 270)
by_time <- function(basis) {
  fit <- coxph(Surv(time, event) ~ trt + prior + karno + tt(karno), lung, tt = function(x, t, ...) x * basis(t))
  rows <- cbind(0, 0, 1, basis(days))
  karno <- list(time = days, estimate = drop(rows %*% coef(fit)), se = sqrt(rowSums(rows %*% vcov(fit) * rows)))
  c(effects(fit, c("trt", "prior")), list(karno = karno))
}
# Natural splines of 3 degrees of freedom, with knots at the 10th, 50th and 90th centiles of the deaths.
natural <- function(scale) {
  knots <- quantile(scale(lung$time[lung$event == 1]), c(0.1, 0.5, 0.9))
  function(t) ns(scale(t), knots = knots[2], Boundary.knots = knots[-2])
}
split <- survSplit(Surv(time, event) ~ ., lung, cut = c(90, 180), episode = "period")
steps <- coxph(Surv(tstart, time, event) ~ trt + prior + karno:strata(period), split)
# bayesjm's model: polynomials in the share of deaths, level within twelfths of them, under a ridge.
# coxme estimates the ridge's variance.
shrunk <- function() {
  deaths <- lung$time[lung$event == 1]
  cuts <- unique(sort(deaths)[floor((length(deaths) - 1) * (1:11) / 12) + 1])
  step <- function(t) findInterval(t, cuts, left.open = TRUE) + 1
  shares <- tabulate(step(deaths)) / length(deaths)
  powers <- poly((cumsum(shares) - shares / 2)[step(deaths)], 4) * sqrt(length(deaths))
  shapes <- rowsum(powers, step(deaths)) / tabulate(step(deaths)) / rep(1:4, each = length(shares))
  rows <- survSplit(Surv(time, event) ~ ., lung, cut = cuts, episode = "period")
  unit <- sqrt(mean((lung$karno - mean(lung$karno))^2))
  rows$change <- shapes[rows$period, ] * rows$karno / unit
  flat <- cbind(rows, setNames(as.data.frame(rows$change), paste0("c", 1:4)))
  variance <- VarCorr(coxme(Surv(tstart, time, event) ~ trt + prior + karno + (c1 + c2 + c3 + c4 | 1), flat))[[1]][[1]]
  fit <- coxph(Surv(tstart, time, event) ~ trt + prior + karno + ridge(change, theta = 1 / variance, scale = FALSE), rows)
  middles <- tapply(deaths - 0.5, step(deaths), mean)
  at <- cbind(0, 0, 1, apply(shapes, 2, function(s) approx(middles, s, days, rule = 2)$y) / unit)
  karno <- list(time = days, estimate = drop(at %*% coef(fit)), se = sqrt(rowSums(at %*% fit$var * at)))
  c(effects(fit, c("trt", "prior")), list(karno = karno))
}
veteran_values <- list(
  shrunk_steps = shrunk(),
  constant = effects(coxph(Surv(time, event) ~ trt + prior + karno, lung), c("trt", "prior", "karno")),
  spline_in_time = by_time(natural(identity)),
  spline_in_log_time = by_time(natural(log)),
  line_in_log_time_plus_20 = by_time(function(t) log(t + 20)),
  steps = c(effects(steps, c("trt", "prior")), list(karno = list(
    start = c(0, 90, 180), estimate = coef(steps)[3:5], se = sqrt(diag(vcov(steps)))[3:5]
  )))
)

# A normal frailty on the log hazard. Days.
frailties <- function(table, terms, group) {
  formula <- function(extra, name = group) reformulate(c(terms, sprintf(extra, name)), "Surv(time, event)")
  plain <- coxph(reformulate(terms, "Surv(time, event)"), table)
  penalised <- coxph(formula('frailty(%s, dist = "gaussian")'), table, outer.max = 50)
  mixed <- coxme(formula("(1 | %s)"), table)
  # coxme gives the SD no standard error, so its 95% interval is from the profile likelihood.
  sd <- sqrt(VarCorr(mixed)[[1]][[1]])
  drop <- function(s) {
    2 * (mixed$loglik[[2]] - coxme(formula("(1 | %s)"), table, vfixed = s^2)$loglik[[2]]) - qchisq(0.95, 1)
  }
  lower <- if (drop(0.001) < 0) 0 else uniroot(drop, c(0.001, sd))$root
  list(
    no_frailty = effects(plain, terms),
    coxph = c(effects(penalised, terms), list(frailty_sd = list(estimate = sqrt(penalised$history[[1]]$theta)))),
    coxme = c(effects(mixed, terms), list(frailty_sd = list(
      estimate = sd, lower = lower, upper = uniroot(drop, c(sd, 3))$root
    )))
  )
}
catheters <- keep(with(kidney, data.frame(time, event = status, age, female = sex - 1, patient = id)), "kidney")
litters <- keep(with(rats, data.frame(time, event = status, rx, male = 1 * (sex == "m"), litter)), "rats")

# For cure.py: relapse in the third National Wilms Tumor Study, which is rare after five years of up to 17. Days.
invisible(keep(with(subset(nwtco, study == 3), data.frame(
  time = edrel, event = rel, unfavourable = histol - 1, advanced = 1 * (stage > 2)
)), "nwtco"))

versions <- lapply(c(survival = "survival", coxme = "coxme"), function(name) format(packageVersion(name)))
writeLines(json(list(
  versions = c(list(R = format(getRversion())), versions),
  mgus2 = mgus2_values,
  veteran = veteran_values,
  kidney = frailties(catheters, c("age", "female"), "patient"),
  rats = frailties(litters, c("rx", "male"), "litter")
)), "survival.json")
