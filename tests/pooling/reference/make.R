# Writes answers.json: synthetic cells, and what metafor and JAGS make of them. Run `Rscript make.R` here.
source("peers.R")
tight <- list(optimizer = "nlminb", rel.tol = 1e-12, sing.tol = 1e-14)
same <- function(x) outer(x, x, "==")

working <- function(cells, V) {
  d <- diag(V)
  a <- numeric(nrow(V))
  moved <- as.vector(table(cells$source)[as.character(cells$source)] > 1)
  for (k in unique(cells$source[moved])) {
    i <- which(cells$source == k)
    n <- length(i)
    H <- diag(n) - 1 / n
    d[i] <- diag(H %*% V[i, i] %*% H) * n / (n - 1)
    a[i] <- max(0, mean(V[i, i]) - mean(d[i]) / n)
  }
  W <- a * same(cells$source)
  for (j in unique(cells$target)) {
    i <- which(cells$target == j & moved)
    if (length(i) < 2) next
    e <- min(max(mean(V[i, i][upper.tri(V[i, i])]), 0), 0.9 * min(d[i]))
    W[i, i] <- W[i, i] + e
    d[i] <- d[i] - e
  }
  W + diag(pmax(d, 1e-8 * diag(V)))
}

# Errors with a few factors for each source and each target, rounded so that the file holds them exactly.
errors <- function(cells) {
  n <- nrow(cells)
  shared <- function(group, mean, sd) tcrossprod(matrix(rnorm(2 * n, mean, sd), n)) * same(group)
  round(shared(cells$source, 0.1, 0.04) + shared(cells$target, 0.03, 0.02) + diag(runif(n, 0.002, 0.01)), 6)
}

layout <- function(trials, sources) {
  subset(expand.grid(target = 1:trials, source = 1:trials), source <= sources | source == target)
}

variances <- function(fit) {
  ends <- lapply(seq_along(fit$sigma2), function(i) {
    confint(fit, sigma2 = i, control = list(tol = 1e-9, vc.max = 50))$random[1, ]
  })
  do.call(rbind, ends)
}

pairwise <- function(seed, omega, xi, noise = 1) {
  set.seed(seed)
  cells <- layout(8, 3)
  V <- errors(cells)
  cells$estimate <- round(0.3 + rnorm(8, 0, omega)[cells$target] + rnorm(8, 0, xi)[cells$source] +
    noise * drop(rnorm(nrow(cells)) %*% chol(V)), 6)
  own <- cells$target == cells$source
  moved <- cells$source <= 3
  total <- rma.mv(estimate, diag(V)[own], random = ~ 1 | source, data = cells[own, ], control = tight)
  fits <- lapply(list(full = V, exchangeable = working(cells, V)), function(W) {
    crossed <- crossed_fit(cells, W, control = tight)
    within <- rma.mv(estimate, (W * same(cells$source))[moved, moved], mods = ~ factor(source),
      random = ~ 1 | target, data = cells[moved, ], control = tight)
    list(
      crossed = list(theta = coef(crossed)[[1]], se = crossed$se, beta = ranef(crossed)$target$intrcpt,
        variances = variances(crossed)),
      submodel = list(theta = coef(total)[[1]], se = total$se, beta = ranef(within)$target$intrcpt,
        variances = rbind(variances(within), variances(total)))
    )
  })
  list(cells = cells, cov = V, fits = fits)
}

network <- function() {
  set.seed(7)
  arms <- list(c("A", "B", "C"), c("B", "C", "D"), c("A", "D"), c("A", "B"), c("C", "A", "D"), c("D", "B"))
  pairs <- layout(6, 3)
  cells <- do.call(rbind, Map(function(j, k) {
    data.frame(target = j, source = k, treatment = arms[[k]][-1], baseline = arms[[k]][1])
  }, pairs$target, pairs$source))
  C <- outer(cells$treatment, LETTERS[1:4], "==") - outer(cells$baseline, LETTERS[1:4], "==")
  overlap <- tcrossprod(C) / 2
  V <- round(errors(cells) * overlap + 0.004 * overlap * same(paste(cells$target, cells$source)), 7)
  effect <- function(group, sd) rowSums(C * matrix(rnorm(24, 0, sd / sqrt(2)), 6)[group, ])
  cells$estimate <- round(drop(C %*% c(0, 0.3, 0.5, -0.2)) + effect(cells$target, 0.25) +
    effect(cells$source, 0.3) + drop(rnorm(nrow(cells)) %*% chol(V)), 6)
  row <- row2 <- seq_len(nrow(cells))
  known <- function(group) matrix(overlap * same(group), length(row), dimnames = list(row, row))
  fit <- rma.mv(cells$estimate, V, mods = C[, -1], intercept = FALSE, random = list(~ 1 | row, ~ 1 | row2),
    R = list(row = known(cells$target), row2 = known(cells$source)), Rscale = "none", control = tight)
  list(cells = cells, cov = V, effects = unname(coef(fit)), se = fit$se, variances = fit$sigma2)
}

sets <- list(
  pairwise(1, 0.3, 0.3), pairwise(2, 0.1, 0.5), pairwise(3, 0.6, 0.2),
  pairwise(4, 0, 0.4, noise = 0.5), pairwise(5, 0.3, 0, noise = 0.3), pairwise(6, 2, 1)
)
watch <- c("theta", "omega2", "xi2", "tau2", "population")
chains <- submodel_chains(sets[[1]]$cells, sets[[1]]$cov, "submodel.jags", 10000, 2e6, 20, 1, watch)
draws <- as.matrix(chains)
jags <- lapply(setNames(nm = colnames(draws)), function(name) {
  list(quantiles = unname(quantile(draws[, name], c(0.5, 0.025, 0.975))), ess = effectiveSize(chains[, name])[[1]])
})
versions <- list(metafor = format(packageVersion("metafor")), jags = format(jags.version()))
write_json(list(versions = versions, pairwise = sets, network = network(), jags = jags), "answers.json",
  digits = 10, auto_unbox = TRUE, dataframe = "columns")
