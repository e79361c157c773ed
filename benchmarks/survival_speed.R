# Weighted Cox models with robust errors. Rscript survival_speed.R FOLDER, where Python wrote the inputs.
library(survival)
folder <- commandArgs(TRUE)[1]
rows <- read.csv(file.path(folder, "rows.csv"))
cells <- read.csv(file.path(folder, "cells.csv"))
covariates <- setdiff(names(cells), c("source", "weighted"))
trials <- split(rows, rows$study)

matched <- function(x, means) {
  x <- scale(x, means, apply(x, 2, sd))
  beta <- numeric(ncol(x))
  repeat {
    w <- exp(drop(x %*% beta))
    step <- solve(crossprod(x, w * x), crossprod(x, w))
    if (max(abs(step)) < 1e-9) return(w)
    while (sum(exp(x %*% (beta - step))) > sum(w) * (1 + 1e-12)) step <- step / 2
    beta <- beta - step
  }
}
weigh <- function(i) {
  trial <- trials[[cells$source[i]]]
  if (!cells$weighted[i]) return(rep(1, nrow(trial)))
  matched(as.matrix(trial[covariates]), unlist(cells[i, covariates]))
}
fit <- function(i) {
  w <- weights[[i]]
  coef(coxph(Surv(time, event) ~ arm, trials[[cells$source[i]]], weights = w, robust = TRUE))
}
least <- function(task) min(replicate(3, system.time(task())[["elapsed"]]))

every <- seq_len(nrow(cells))
weights <- lapply(every, weigh)
estimates <- sapply(every, fit)
cat(least(function() lapply(every, weigh)), least(function() lapply(every, fit)), format(estimates, digits = 15))
