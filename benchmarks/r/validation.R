# R's side of `python -m benchmarks.validation`, as JSON. In this folder: Rscript validation.R
source("diabetes.R")

estimates <- function(coef, cov) list(coef = unname(coef), se = unname(sqrt(diag(cov))))
of_fit <- function(fit) estimates(coef(fit), vcov(fit))

# The design of a transition, `wait` years after the start of each row.
design_after <- function(rows, wait, knots) {
  rows <- as.data.frame(rows)[c("Per", "Age", "DMdur", "tIns", "sex")]
  rows[1:4] <- rows[1:4] + wait
  model.matrix(terms_of(knots), rows)
}

# The continuous-time likelihood: Gauss-Legendre quadrature between knots, and Newton's method.
exact_fit <- function(lex, move, knots, coef, nodes = 6) {
  lex <- lex[lex$lex.Cst == move[1], ]
  events <- lex[moved(lex, move), ]
  at_events <- colSums(design_after(events, events$lex.dur, knots))
  for (clock in names(knots)) {
    # The rate is steep early in a duration, so those pieces are short.
    early <- if (clock != "Age") 2^(-9:2)
    lex <- splitLexis(lex, sort(c(knots[[clock]], early)), time.scale = clock)
  }
  i <- seq_len(nodes - 1)
  jacobi <- diag(0, nodes)
  jacobi[cbind(i + 1, i)] <- i / sqrt(4 * i^2 - 1)
  rule <- eigen(jacobi, symmetric = TRUE)
  x <- do.call(rbind, lapply((rule$values + 1) / 2, \(u) design_after(lex, u * lex$lex.dur, knots)))
  time <- c(outer(lex$lex.dur, rule$vectors[1, ]^2))
  for (iteration in 1:50) {
    expected <- time * exp(drop(x %*% coef))
    cov <- solve(crossprod(x * sqrt(expected)))
    step <- drop(cov %*% (at_events - drop(expected %*% x)))
    if (max(abs(step)) < 1e-11) return(estimates(coef, cov))
    coef <- coef + step
  }
  stop("Newton's method did not converge")
}

# Occupancy of a man aged 60 in 1995, five years after diagnosis, by the midpoint rule.
occupancy <- function(fits, knots, years = 12, steps = 200) {
  n <- years * steps
  middle <- (seq_len(n) - 0.5) / steps
  hazard <- function(move, time, on_insulin = 0) {
    man <- data.frame(Per = 1995 + time, Age = 60 + time, DMdur = 5 + time, tIns = on_insulin)
    man$sex <- factor("M", c("M", "F"))
    exp(drop(design_after(man, 0, knots[[move]]) %*% coef(fits[[move]]))) / steps
  }
  to_insulin <- hazard("dm_ins", middle)
  leaving <- to_insulin + hazard("dm_dead", middle)
  stayed <- exp(-cumsum(c(0, leaving)))
  entries <- -diff(stayed) * to_insulin / leaving
  # The rate on insulin is a function of time multiplied by a function of the time on insulin.
  by_time <- hazard("ins_dead", middle)
  by_stay <- hazard("ins_dead", 0, c(0.25, seq_len(n - 1)) / steps) / hazard("ins_dead", 0)
  by_stay[1] <- by_stay[1] / 2  # those who enter in a step spend half of it there
  on_insulin <- numeric(n + 1)
  for (i in seq_len(n)) {
    later <- i:n
    alive <- exp(-cumsum(by_time[later] * by_stay[seq_along(later)]))
    on_insulin[later + 1] <- on_insulin[later + 1] + entries[i] * alive
  }
  entered <- cumsum(c(0, entries))
  prob <- data.frame(
    DM = stayed, Ins = on_insulin, Dead = 1 - stayed - entered, "Dead(Ins)" = entered - on_insulin,
    check.names = FALSE
  )
  list(
    prob = prob[1 + steps * 0:years, ],
    years = lapply(prob, \(p) sum(p[-1] + p[-(n + 1)]) / 2 / steps)
  )
}

diabetes <- function() {
  lex <- follow_up(register())
  split <- splitLexis(lex, QUARTERS, time.scale = "DMdur")
  knots <- lapply(MOVES, knots_of, lex = lex)
  fits <- poisson_fits(split, knots, control = list(epsilon = 1e-13, maxit = 50))
  list(
    records = nrow(split), knots = knots, split = lapply(fits, of_fit),
    exact = Map(\(move, k, fit) exact_fit(lex, move, k, coef(fit)), MOVES, knots, fits),
    cox = of_fit(cox_fit(split, knots$dm_dead$Age)), man = occupancy(fits, knots)
  )
}

# Stays in intensive care, off ventilation (0) and on it (1) until discharge or death (2).
ventilation <- function(days = c(2, 5, 10, 20, 40)) {
  data("sir.cont", package = "etm", envir = environment())
  stays <- sir.cont[order(sir.cont$id, sir.cont$time), c("id", "from", "to", "time")]
  stays$start <- ave(stays$time, stays$id, FUN = \(end) c(0, head(end, -1)))
  states <- c("0", "1", "2")
  allowed <- outer(states, states, \(from, to) from != to & from != "2")
  matrices <- etm::etm(stays[1:4], states, allowed, "cens", s = 0)
  from_off <- function(f) sapply(paste("0", states), \(move) f(matrices, move, days))
  stays$event <- factor(stays$to, c("cens", states))
  # survfit takes the starting mix as known, so the errors are for those who start off ventilation.
  off <- stays[stays$id %in% stays$id[stays$start == 0 & stays$from == 0], ]
  curve <- function(rows) {
    fit <- survfit(Surv(start, time, event) ~ 1, rows, id = id, istate = factor(from, states))
    summary(fit, times = days)
  }
  list(
    stays = stays[1:5], days = days, prob = curve(stays)$pstate, se_off = curve(off)$std.err,
    etm_prob = from_off(etm::trprob), etm_variance = from_off(etm::trcov)
  )
}

mgus <- function(months = c(12, 60, 120, 240)) {
  patients <- transform(mgus2, end = ifelse(pstat == 1, ptime, futime))
  patients$cause <- factor(ifelse(patients$pstat == 1, 1, 2 * patients$death), 0:2)
  fit <- coxph(Surv(end, cause) ~ age + sex, patients, id = id, ties = "breslow")
  curve <- survfit(fit, data.frame(age = 70, sex = "M"))
  list(months = months, prob = curve$pstate[findInterval(months, curve$time), 1, ])
}

packages <- c("Epi", "survival", "etm")
print_json(silently(list(
  versions = sapply(packages, \(name) format(packageVersion(name)), simplify = FALSE),
  diabetes = diabetes(), ventilation = ventilation(), mgus = mgus()
)))
