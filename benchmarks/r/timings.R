# R's seconds for each step of the diabetes analysis, as JSON.
# In this folder: Rscript timings.R [copies of the register]
source("diabetes.R")
invisible(loadNamespace("popEpi"))  # loading it is no part of splitting

seconds <- new.env()
clock <- function(name, step) {
  seconds[[name]] <- system.time(result <- silently(step))[["elapsed"]]
  invisible(result)
}

patients <- register(as.integer(c(commandArgs(trailingOnly = TRUE), 1)[1]))
lex <- clock("build_and_cut", follow_up(patients))
split <- clock("split", splitLexis(lex, QUARTERS, time.scale = "DMdur"))
clock("split_popEpi", popEpi::splitMulti(lex, DMdur = QUARTERS))

knots <- lapply(MOVES, knots_of, lex = lex)
fits <- clock("three_poisson_fits", poisson_fits(split, knots))
clock("cox_fit", cox_fit(split, knots$dm_dead$Age))

# A man and a woman aged 60 in 1995, five years after diagnosis.
start <- split[split$lex.Cst == "DM", c(timeScales(split), "lex.Cst", "sex")][1:2, ]
start$Per <- 1995
start$Age <- 60
start$DMdur <- 5
start$tIns <- NA_real_
start$sex <- factor(c("M", "F"), levels(split$sex))
model <- list(
  DM = list(Ins = fits$dm_ins, Dead = fits$dm_dead),
  Ins = list("Dead(Ins)" = fits$ins_dead)
)
set.seed(1)
lives <- clock("simulate", simLexis(model, start, N = 5000, t.range = 12))
clock("occupancy", for (one in c("M", "F")) {
  nState(lives[lives$sex == one, ], at = seq(0, 11.8, by = 0.2), from = 1995, time.scale = "Per")
})

print_json(list(seconds = as.list(seconds)))
