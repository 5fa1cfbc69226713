# Synthetic records and what R's survival makes of them. Run from this folder: Rscript survival.R
suppressMessages({ library(survival); library(jsonlite) })
set.seed(1)
n <- 90
one <- data.frame(id = 1:n, x = round(rnorm(n), 2), g = sample(c("a", "b", "c"), n, TRUE),
                  s = sample(c("u", "v"), n, TRUE), w = sample(c(0.5, 1, 2.5), n, TRUE),
                  entry = sample(0:3, n, TRUE))
one$exit <- one$entry + ceiling(rexp(n, 0.2 * exp(0.5 * one$x)))
one$d <- rbinom(n, 1, 0.7)
# Some of the censored come back after a gap, so that a person is more than a record.
two <- transform(one[one$d == 0, ], entry = exit + 1, x = x + 0.5)
two$exit <- two$entry + sample(1:6, nrow(two), TRUE)
two$d <- rbinom(nrow(two), 1, 0.7)
data <- rbind(one, two)
new <- data.frame(x = 0.3, g = "b", s = "v")
times <- c(2, 4.5, 9)
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13)

cox <- function(ties, stratified, weighted) {
  formula <- Surv(entry, exit, d) ~ x + g
  if (stratified) formula <- update(formula, . ~ . + strata(s))
  data$weight <- if (weighted) data$w else 1
  environment(formula) <- environment()
  plain <- coxph(formula, data, ties = ties, weights = weight, robust = FALSE, control = tight, model = TRUE)
  robust <- coxph(formula, data, ties = ties, weights = weight, cluster = id, control = tight)
  curve <- summary(survfit(plain, new), times = times)
  zph <- function(transform) unname(cox.zph(plain, transform)$table[, "chisq"])
  list(ties = ties, stratified = stratified, weighted = weighted, coef = unname(coef(plain)),
       se = unname(sqrt(diag(vcov(plain)))), robust_se = unname(sqrt(diag(vcov(robust)))),
       llf = plain$loglik[2], cumhaz = curve$cumhaz, cumhaz_se = curve$std.chaz,
       zph = sapply(c("km", "identity", "log"), zph, simplify = FALSE))
}
grid <- expand.grid(ties = c("efron", "breslow"), stratified = c(FALSE, TRUE), weighted = c(FALSE, TRUE),
                    stringsAsFactors = FALSE)

# survreg has no delayed entry: these are the first records, on time since entry.
lifetime <- function(family) {
  fit <- function(...) survreg(Surv(exit - entry, d) ~ x + g, one, dist = family,
                               control = survreg.control(rel.tolerance = 1e-13), ...)
  plain <- fit()
  robust <- fit(robust = TRUE)
  list(params = unname(c(coef(plain), log(plain$scale))), se = unname(sqrt(diag(vcov(plain)))),
       robust_se = unname(sqrt(diag(vcov(robust)))), llf = plain$loglik[2])
}

write_json(list(data = data, times = times, cox = unname(Map(cox, grid$ties, grid$stratified, grid$weighted)),
                survreg = sapply(c("weibull", "lognormal", "loglogistic"), lifetime, simplify = FALSE)),
           "survival.json", digits = 11, auto_unbox = TRUE, dataframe = "columns")
