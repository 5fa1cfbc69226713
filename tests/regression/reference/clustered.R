# Writes clustered.json: synthetic recurrent events of two kinds, and robust errors of cumulative
# hazards. Those of Cox fits are from derivatives in each person's weight, found by refitting.
library(survival)
set.seed(1)
rows <- do.call(rbind, lapply(1:40, function(id) {
  x <- round(rnorm(1), 1); frailty <- rgamma(1, 1); w <- sample(1:3, 1)
  entry <- round(runif(1) * (id > 25), 2); exit <- round(runif(1, 2, 5), 2)
  do.call(rbind, lapply(c("u", "v"), function(s) {
    at <- round(runif(rpois(1, frailty * exp(0.4 * x) * (exit - entry)), entry, exit), 2)
    edges <- sort(unique(c(entry, at, exit)))
    data.frame(id, s, x, w, a = head(edges, -1), b = edges[-1], d = as.integer(edges[-1] < exit))
  }))
}))
times <- c(0.1, 0.33, 1, 1.7, 2.5, 4)
curves <- function(weights, ties) {
  rows$k <- weights
  fit <- coxph(Surv(a, b, d) ~ x + strata(s), rows, weights = k, ties = ties, robust = FALSE,
               model = TRUE, control = coxph.control(eps = 1e-12, toler.chol = 1e-13))
  summary(survfit(fit, data.frame(x = 1), se.fit = FALSE), times = times, extend = TRUE)$cumhaz
}
cases <- lapply(list(c("breslow", FALSE), c("efron", FALSE), c("efron", TRUE)), function(case) {
  w <- if (as.logical(case[2])) rows$w else rep(1, nrow(rows))
  moves <- sapply(1:40, function(i) {
    step <- 1e-4 * (rows$id == i)
    (curves(w * (1 + step), case[1]) - curves(w * (1 - step), case[1])) / 2e-4
  })
  list(ties = case[1], weighted = as.logical(case[2]), cov = tcrossprod(moves))
})
plain <- survfit(Surv(a, b, d) ~ 1, rows[rows$s == "u", ], id = id, robust = TRUE)
jsonlite::write_json(
  list(rows = rows, times = times, cases = cases, plain = unclass(plain)[c("time", "std.chaz")]),
  "clustered.json", dataframe = "columns", auto_unbox = TRUE, digits = I(9)
)
