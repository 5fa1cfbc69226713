# Residuals, concordance, offsets and tt() on the synthetic records of survival.json.
# Run from this folder: Rscript residuals.R
library(survival); library(jsonlite)
d <- as.data.frame(fromJSON("survival.json")$data); d$family <- d$id %% 11
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13)
first <- function(r) unname(head(as.matrix(r), 6))
residuals <- function(f) {
  k <- concordance(f, cluster = d$id); by_time <- function(r) rowsum(r, as.numeric(rownames(r)))
  list(coef = unname(coef(f)), martingale = first(rowsum(resid(f), d$id)),
       score = first(rowsum(resid(f, "score"), d$id)), dfbeta = first(rowsum(resid(f, "dfbeta"), d$id)),
       schoenfeld = first(by_time(resid(f, "schoenfeld"))), concordance = c(k$concordance, sqrt(k$var)))
}
plain <- coxph(Surv(entry, exit, d) ~ x + g + offset(0.1 * w) + strata(w > 1), d, control = tight)
weighted <- coxph(Surv(entry, exit, d) ~ x + g, d, weights = w, cluster = family, control = tight)
# tt() needs times that start at 0 to give the event times.
e <- transform(d, exit = exit - entry)[1:90, ]
moving <- coxph(Surv(exit, d) ~ x + g + tt(x) + tt(I(1 * (g == "b"))), e, control = tight,
                tt = list(function(x, t, ...) x * log(t), function(x, t, ...) x * (t > 2)))
weibull <- survreg(Surv(exit, d) ~ x + g, e, control = survreg.control(rel.tolerance = 1e-13))
k <- concordance(weibull)
write_json(list(
  plain = c(residuals(plain), list(scaled_schoenfeld = first(rowsum(r <- resid(plain, "scaledsch"), as.numeric(rownames(r)))))),
  weighted = c(residuals(weighted), list(se_by_family = unname(sqrt(diag(vcov(weighted)))))),
  moving = list(coef = unname(coef(moving)), se = unname(sqrt(diag(vcov(moving)))), llf = moving$loglik[2]),
  weibull = list(dfbeta = first(resid(weibull, "dfbeta")), concordance = c(k$concordance, sqrt(k$var)),
                 cox_snell = first((e$exit / exp(predict(weibull, type = "lp")))^(1 / weibull$scale)))),
  "residuals.json", digits = I(10), auto_unbox = TRUE)
