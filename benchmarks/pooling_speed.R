# Times JAGS and metafor on the cells in a JSON file. Called by pooling_speed.py as: input output reference
arguments <- commandArgs(trailingOnly = TRUE)
source(file.path(arguments[3], "peers.R"))
input <- fromJSON(arguments[1])
watch <- c("theta", "omega2", "xi2", "tau2")

one <- function(i) {
  cells <- data.frame(target = input$target, source = input$source, estimate = input$estimates[i, ])
  started <- proc.time()[["elapsed"]]
  if (input$peer == "rma.mv") {
    fit <- crossed_fit(cells, input$cov)
    seconds <- proc.time()[["elapsed"]] - started
    return(list(seconds = seconds, estimates = unname(c(coef(fit), fit$se, fit$sigma2))))
  }
  # The paper's settings: two chains, 10,000 adaptive steps, and 1,000 draws each at a thinning of 5.
  chains <- submodel_chains(cells, input$cov, file.path(arguments[3], "submodel.jags"), 10000, 5000, 5, i, watch)
  seconds <- proc.time()[["elapsed"]] - started
  list(seconds = seconds, draws = aperm(simplify2array(lapply(chains, function(x) as.matrix(x)[, watch]))))
}

write_json(lapply(seq_len(nrow(input$estimates)), one), arguments[2], digits = NA, auto_unbox = TRUE)
