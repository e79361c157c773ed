# Writes the synthetic classes*.rd* here: Rscript classes.R
labelled <- function(x, labels, ...) structure(x, labels = labels, ..., class = c("haven_labelled", "vctrs_vctr", "double"))
x <- data.frame(
  study = factor(rep(c("Zürich", "Beta"), each = 4), c("unused", "Zürich", "Beta")),
  arm = rep(c("drug", "drug", "placebo", "placebo"), 2),
  y = c(TRUE, FALSE, FALSE, TRUE, TRUE, TRUE, FALSE, FALSE),
  region = factor(c("North", "South", "West", "North", "South", "North", "West", "South"), ordered = TRUE),
  number = 1:8,
  day = as.Date("2020-01-01") + c(0:3, 0:3),
  wild = as.Date("2020-01-01") + c(1e12, 1:7),
  no_text = c(NA, rep(c("a", "b"), length.out = 7)),
  no_level = factor(c(NA, rep(c("a", "b"), length.out = 7))),
  no_whole = c(NA, 2:8),
  no_truth = c(NA, rep(c(TRUE, FALSE), length.out = 7))
)
x$age <- structure(c(61.5, 55, 47.25, 72, 66, 58.5, 49, 63), label = "Age (years)")
x$male <- labelled(c(1, 2, 1, 2, 1, 2, 2, 1), c(Yes = 1, No = 2))
x$no_code <- labelled(c(-9, 2:8), NULL, na_values = -9)
x$big <- structure((1:8) * 2^-1074, class = "integer64")
x$visits <- as.list(1:8)
class(x) <- c("tbl_df", "tbl", "data.frame")
saveRDS(x, "classes.rds", compress = "xz")
notes <- data.frame(study = "Beta", note = "none")
settings <- list(seed = 1)
save(notes, x, settings, file = "classes.rda", compress = "bzip2", version = 2)
