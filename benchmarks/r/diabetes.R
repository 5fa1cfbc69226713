# The steps of the diabetes analysis in Carstensen's paper on simLexis, for the other scripts here.
suppressPackageStartupMessages({
  library(Epi)
  library(survival)
})

register <- function(copies = 1) {
  data("DMlate", package = "Epi", envir = environment())
  DMlate[rep(seq_len(nrow(DMlate)), times = copies), ]
}

follow_up <- function(patients) {
  patients$end <- factor(1 + !is.na(patients$dodth), 1:2, c("DM", "Dead"))
  lex <- Lexis(
    entry = list(Per = dodm, Age = dodm - dobth, DMdur = 0), exit = list(Per = dox),
    exit.status = end, data = patients, notes = FALSE
  )
  cutLexis(
    lex, lex$doins, timescale = "Per", new.state = "Ins", new.scale = "tIns",
    precursor.states = "DM", split.states = TRUE
  )
}

QUARTERS <- seq(0, 20, by = 1 / 4)
MOVES <- list(dm_ins = c("DM", "Ins"), dm_dead = c("DM", "Dead"), ins_dead = c("Ins", "Dead(Ins)"))

moved <- function(lex, move) lex$lex.Cst == move[1] & lex$lex.Xst == move[2]

# Five knots for each clock of a transition, at quantiles of its events. A duration's first is 0.
knots_of <- function(lex, move) {
  ends <- lex[moved(lex, move), ]
  at <- function(clock, p) unname(quantile(ends[[clock]] + ends$lex.dur, p))
  knots <- list(Age = at("Age", seq(0.1, 0.9, 0.2)), DMdur = c(0, at("DMdur", 1:4 / 5)))
  if (move[1] == "Ins") knots$tIns <- c(0, at("tIns", 1:4 / 5))
  knots
}

terms_of <- function(knots) {
  values <- vapply(knots, \(k) toString(sprintf("%.17g", k)), "")
  splines <- sprintf("Ns(%s, knots = c(%s))", names(knots), values)
  reformulate(c(splines, "I(Per - 2000)", "sex"))
}

poisson_fits <- function(split, knots, ...) {
  fit <- function(move, k) glm.Lexis(split, terms_of(k), move[1], move[2], verbose = FALSE, ...)
  Map(fit, MOVES, knots)
}

cox_fit <- function(split, age_knots) {
  split$died <- startsWith(as.character(split$lex.Xst), "Dead")
  split$insulin <- split$lex.Cst == "Ins"
  coxph(
    Surv(DMdur, DMdur + lex.dur, died) ~ Ns(Age - DMdur, knots = age_knots) + insulin +
      I(Per - 2000) + sex,
    split
  )
}

# Runs a step without its printing, since the scripts' output is JSON.
silently <- function(step) {
  capture.output(result <- step)
  result
}

print_json <- function(x) cat(jsonlite::toJSON(x, auto_unbox = TRUE, digits = I(17), na = "null"))
