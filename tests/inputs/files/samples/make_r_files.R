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
