# Writes answers.json: synthetic trials, and what metafor makes of them. Run `Rscript make.R` here.
suppressMessages({ library(metafor); library(jsonlite) })
set.seed(1)
k <- 8
both <- function(x) list(estimate = as.vector(x$yi), se = sqrt(x$vi))
pooled <- function(fit) list(estimate = as.vector(fit$beta), se = fit$se)

# The last four trials have an empty arm, two empty arms, two full arms and one full arm.
n1 <- sample(20:200, k); n0 <- sample(20:200, k)
e1 <- c(rbinom(4, n1[1:4], 0.2), 0, 0, n1[7], n1[8]); e0 <- c(rbinom(4, n0[1:4], 0.3), 4, 0, n0[7], 15)
# A half is added only where the measure needs it, which escalc leaves to the caller.
needs <- list(OR = 5:8, RR = 5:7, RD = 6:7)
binary <- lapply(setNames(nm = names(needs)), function(m) {
  with_half <- escalc(m, ai = e1, n1i = n1, ci = e0, n2i = n0)
  cells <- escalc(m, ai = e1, n1i = n1, ci = e0, n2i = n0, add = 0)
  cells[needs[[m]], ] <- with_half[needs[[m]], ]
  mh <- suppressWarnings(rma.mh(ai = e1, n1i = n1, ci = e0, n2i = n0, measure = m, drop00 = FALSE))
  list(cells = both(cells), mh = pooled(mh))
})

t1 <- round(n1 * runif(k, 0.5, 2), 1); t0 <- round(n0 * runif(k, 0.5, 2), 1)
x1 <- c(rpois(6, 0.3 * t1[1:6]), 0, 0); x0 <- c(rpois(7, 0.5 * t0[1:7]), 0)
rates <- lapply(c(IRR = "IRR", IRD = "IRD"), function(m) {
  mh <- suppressWarnings(rma.mh(x1i = x1, t1i = t1, x2i = x0, t2i = t0, measure = m, drop00 = FALSE))
  list(cells = both(escalc(m, x1i = x1, t1i = t1, x2i = x0, t2i = t0)), mh = pooled(mh))
})

m1 <- round(rnorm(k, 11), 2); m0 <- round(rnorm(k, 10), 2)
s1 <- round(runif(k, 1.5, 3), 2); s0 <- round(runif(k, 1.5, 3), 2)
means <- lapply(c(MD = "MD", SMD = "SMD", ROM = "ROM"), function(m) {
  list(cells = both(escalc(m, m1i = m1, sd1i = s1, n1i = n1, m2i = m0, sd2i = s0, n2i = n0)))
})

arms <- data.frame(
  study = rep(seq_len(k), 2), arm = rep(c("A", "C"), each = k), n = c(n1, n0), binary_events = c(e1, e0),
  count_events = c(x1, x0), count_time = c(t1, t0), continuous_mean = c(m1, m0), continuous_sd = c(s1, s0)
)
answers <- c(list(metafor = as.character(packageVersion("metafor")), arms = as.list(arms)), binary, rates, means)
write_json(answers, "answers.json", digits = 12, auto_unbox = TRUE)
