# Synthetic histories, and what R's Epi 2.47 makes of them.
# Run from this folder: Rscript random_histories.R [persons] [seed] [output file]
suppressMessages({ library(Epi); library(jsonlite) })
args <- commandArgs(TRUE)
n <- if (length(args) > 0) as.integer(args[1]) else 25
set.seed(if (length(args) > 1) as.integer(args[2]) else 1)
file <- if (length(args) > 2) args[3] else "random_histories.json"

# Entries and exits fall on quarters, so that they meet the breaks. Events never tie with them.
quarters <- function(low, high) sample(seq(low, high, 0.25), n, replace = TRUE)
sometimes <- function(x) ifelse(runif(n) < 0.7, x, NA)
persons <- data.frame(id = 1:n, born = quarters(1930, 1960), start = quarters(1995, 2000))
persons$end <- persons$start + quarters(0.25, 9)
persons$status <- sample(c("Well", "Dead"), n, replace = TRUE)
persons$a <- sometimes(persons$start + quarters(-2, 7) + 0.0625)
persons$b <- sometimes(persons$start + quarters(0, 7) + 0.125)
dated <- function() {
  id <- rep(1:n, rpois(n, 1.5))
  rows <- data.frame(lex.id = id, Per = persons$start[id] + sample(0:28, length(id), TRUE) / 4 + 0.125)
  rows <- unique(rows[rows$Per < persons$end[id], ])
  rows[order(rows$lex.id, rows$Per), ]
}
events <- dated()
events$to <- sample(c("Ill", "Better"), nrow(events), replace = TRUE)
visits <- dated()
visits$sbp <- sample(100:180, nrow(visits), replace = TRUE)

whole <- Lexis(entry = list(Per = start, Age = start - born), exit = list(Per = end), id = id,
               entry.status = factor(rep("Well", n), c("Well", "Dead")),
               exit.status = factor(status, c("Well", "Dead")), data = persons, notes = FALSE)
cut <- cutLexis(whole, whole$a, "Per", "A", new.scale = "tA", split.states = TRUE, precursor.states = "Well")
second <- data.frame(lex.id = persons$id, cut = persons$b, new.state = "B")
plain <- cutLexis(whole, whole$a, "Per", "A", precursor.states = "Well")
inside <- transform(whole, a = ifelse(a > start & a < end, a, NA), b = ifelse(b < end, b, NA))
many <- function(...) mcutLexis(inside, "Per", c("a", "b"), c("A", "B"), precursor.states = "Well", ...)
recurrent <- data.frame(lex.id = events$lex.id, cut = events$Per, new.state = events$to)
stacked <- stack(plain)
stacked$lex.Xst <- ifelse(stacked$lex.Fail, as.character(stacked$lex.Xst), as.character(stacked$lex.Cst))

invisible(capture.output(results <- list(
  cut = cut,
  split = cut |> splitLexis(seq(40, 70, 5), "Age") |> splitLexis(c(0.5, 2), "tA"),
  second_cut = cutLexis(plain, second, "Per", precursor.states = c("Well", "A")),
  ordered = many(seq.states = TRUE, new.scales = c("tA", "tB")),
  unordered = many(seq.states = FALSE),
  recurrent = rcutLexis(whole, recurrent, "Per", precursor.states = "Well"),
  covariates = addCov.Lexis(plain, visits, "Per"),
  pooled = Relevel(cut, list(Dead = c("Dead", "Dead(A)")), first = FALSE),
  stacked = stacked)))
shown <- c("lex.id", "Per", "Age", "tA", "tB", "lex.dur", "lex.Cst", "lex.Xst", "lex.Tr", "sbp")
results <- lapply(results, function(x) as.data.frame(x)[order(x$lex.id, x$Per), intersect(shown, names(x))] |> `rownames<-`(NULL))
tables <- lapply(c(list(persons = persons, events = events, visits = visits), results), function(x)
  toJSON(as.list(x), digits = 10, na = "null"))
writeLines(c("{", paste0('"', names(tables), '": ', tables, collapse = ",\n"), "}"), file)
