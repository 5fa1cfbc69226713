# Writes the synthetic R files that test_read_formats.py reads. Run in this folder.
cohort <- data.frame(
  id = c("007", "7", "012"),
  state = factor(c("Dead", NA, "NA"), levels = c("NA", "Dead")),
  born = as.Date(c("1931-12-25", "1988-05-04", NA)),
  exit = c(1998.25, NA, 2003.5),
  visits = c(3L, 12L, 0L)
)
saveRDS(cohort, "cohort.rds")
other <- data.frame(
  seen = as.POSIXct(c("1988-05-04 10:30", NA), tz = "Asia/Tokyo"),
  stay = as.difftime(c(2, NA), units = "weeks"),
  count = c(1L, NA),
  dead = c(TRUE, FALSE),
  note = c("D\u00f8d", NA),
  row.names = c("a", "b")
)
other$day <- structure(c(1L, NA), class = c("IDate", "Date"))
class(other) <- c("tbl_df", "tbl", "data.frame")
attr(other, "trans") <- matrix(c(NA, NA, 1, NA), 2, dimnames = list(from = 1:2, to = 1:2))
knots <- 1:3
save(cohort, other, knots, file = "several.RData", compress = "xz")

# Needs bit64 and haven.
library(haven)
frame <- function(...) {
  columns <- list(...)
  structure(columns, class = "data.frame", row.names = c(NA, -NROW(columns[[1]])))
}
seen <- strptime(c("1998-05-01 10:30", NA, "2004-12-31 00:00"), "%Y-%m-%d %H:%M", tz = "Asia/Tokyo")
seen$mday <- seen$mday + c(0L, 0L, 1L)
classes <- frame(
  id = bit64::as.integer64(c("9007199254740993", "-5", "3")),
  mother = bit64::as.integer64(c("9007199254740995", NA, "1")),
  seen = seen,
  clock = hms::hms(c(90, NA, 90000)),
  smoking = labelled(c(2, 4, 1), c(Current = 3, Ever = 4, Never = 1, Ever = 2)),
  sex = labelled(c("m", "f", "m"), c(Woman = "f", Man = "m")),
  bmi = labelled_spss(c(22.5, 999, -2), c(Unknown = 999), na_values = 999, na_range = c(-9, -1)),
  twice = structure(c(1L, 3L, 2L), levels = c("b", "a", "b"), class = c("ordered", "factor")),
  text = as.character(c(1, NA, 0.1 + 0.2)),
  z = scale(c(1, 2, 3)),
  outcome = survival::Surv(c(1.5, 2, 3), factor(c("no", "ill", "dead"), c("no", "ill", "dead"))),
  inner = data.frame(a = 4:6, b = c(TRUE, NA, FALSE)),
  cells = I(list(1.5, NULL, 2))
)
level <- frame(stage = addNA(factor(c("I", NA, "II"))))
repeated <- frame(x = 1:2, x = 3:4, x.1 = 5:6)
endless <- frame(left = as.Date("1970-01-02") + c(0, Inf))
helper <- compiler::cmpfun(function(x) x + 1)
fit <- lm(y ~ x, data.frame(x = 1:3, y = c(1, 3, 4)))
save(classes, level, repeated, endless, helper, fit, file = "classes.RData")
saveRDS(frame(town = c("K\xf6ln", "Bonn")), "unmarked.rds", version = 2)
counts <- data.frame(x = 1:3, y = c(1, 3, 4))
others <- list(as.raw(1:3), .BaseNamespaceEnv, as.environment("package:stats"), (function(a) environment())(1 + x))
model <- glm(y ~ x, poisson, counts)
suppressWarnings(save(others, model, counts, file = "models.RData", compress = "xz"))
saveRDS(list(bytes = as.raw(1:3), level = level), "raw.rds", ascii = TRUE)
suppressWarnings(write_sas(cohort[-2], "cohort.sas7bdat"))
