# The models in metafor and JAGS. `cells` has the columns target, source and estimate; V is their covariance.
suppressMessages({ library(metafor); library(rjags); library(jsonlite) })

crossed_fit <- function(cells, V, ...) {
  rma.mv(cells$estimate, V, random = list(~ 1 | target, ~ 1 | source), data = cells, test = "t", ...)
}

submodel_chains <- function(cells, V, file, adapt, iterations, thin, seed, watch) {
  own <- which(cells$target == cells$source)
  own <- own[order(cells$target[own])]
  counts <- table(cells$source)
  rows <- lapply(names(counts)[counts > 1], function(k) {
    i <- which(cells$source == k)
    i[order(cells$target[i])]
  })
  precision <- aperm(simplify2array(lapply(rows, function(i) solve(V[i, i]))), c(3, 1, 2))
  data <- list(
    sources = length(rows), trials = length(own), precision = precision,
    cells = t(sapply(rows, function(i) cells$estimate[i])),
    own = cells$estimate[own], own_variance = diag(V)[own]
  )
  inits <- lapply(1:2, function(i) list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = 2 * seed + i))
  model <- jags.model(file, data, inits, n.chains = 2, n.adapt = adapt, quiet = TRUE)
  coda.samples(model, watch, iterations, thin = thin, progress.bar = "none")
}
