# Seconds that mstate and rstpm2 take for intervals, as JSON. The data come from mstate, and are
# left in the given folder for the other side: Rscript transplants.R folder
suppressMessages({ library(mstate); library(rstpm2); library(jsonlite) })
folder <- commandArgs(TRUE)[1]
seconds <- function(work) median(replicate(3, system.time(work())[["elapsed"]]))
data(ebmt3)
write.csv(ebmt3, file.path(folder, "ebmt3.csv"), row.names = FALSE)
moves <- trans.illdeath(c("Tx", "PR", "RelDeath"))
long <- msprep(c(NA, "prtime", "rfstime"), c(NA, "prstat", "rfsstat"), ebmt3, moves,
               keep = c("dissub", "age", "drmatch", "tcd"))
long <- expand.covs(long, c("dissub", "age", "drmatch", "tcd"), longnames = FALSE)
terms <- grep("\\.[123]$", names(long), value = TRUE)
formula <- reformulate(c(terms, "strata(trans)"), quote(Surv(Tstart, Tstop, status)))
patient <- data.frame(matrix(0, 3, length(terms), dimnames = list(NULL, terms)), trans = 1:3, strata = 1:3)
hazards <- function(variance = TRUE) {
  msfit(coxph(formula, long, method = "breslow"), patient, variance, trans = moves)
}
occupancy <- function() probtrans(hazards(), predt = 0)[[1]]
found <- occupancy()
at <- found[findInterval(1826, found$time), ]
fitted <- hazards()
landmarks <- function(variance) probtrans(fitted, 1826, "fixedhorizon", variance = variance)

long$years <- long$time / 365.25
rates <- lapply(1:3, function(k) {
  glm(status ~ dissub + age + drmatch + tcd + offset(log(years)), poisson, long[long$trans == k, ])
})
people <- transform(ebmt3[1:40, ], years = 1)
standardised <- function() standardise(markov_msm(rates, moves, 0:5, people, tmvar = "time"))

cat(toJSON(list(
  cox = seconds(occupancy), se = at$se3, landmarks = seconds(function() landmarks(FALSE)),
  landmarks_se = seconds(function() landmarks(TRUE)), standardised = seconds(standardised)
), auto_unbox = TRUE, digits = 8))
