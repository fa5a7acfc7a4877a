# Fit each species with lme4 or glmmTMB. The arguments are a folder, the package, the formula's right
# side and a coefficient's name. It reads samples.csv and counts.csv there, and writes fits.csv.
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
suppressMessages(library(arguments[2], character.only = TRUE))
data <- read.csv("samples.csv")
data$site <- factor(seq_len(nrow(data)))
formula <- as.formula(paste("y ~ (1 | site) +", arguments[3]))
name <- arguments[4]

estimate <- function(data) {
  if (arguments[2] == "glmmTMB") {
    fit <- glmmTMB(formula, data, poisson)
    return(c(fixef(fit)$cond[[name]], sqrt(vcov(fit)$cond[name, name])))
  }
  fit <- glmer(formula, data, poisson)
  # Where the optimiser stops short, the default numerical Hessian gives absurdly small errors.
  c(fixef(fit)[[name]], sqrt(vcov(fit, use.hessian = FALSE)[name, name]))
}

rows <- lapply(read.csv("counts.csv"), function(y) {
  data$y <- y
  start <- Sys.time()
  found <- tryCatch(suppressWarnings(suppressMessages(estimate(data))), error = function(e) c(NA, NA))
  data.frame(coef = found[1], se = found[2], seconds = as.numeric(Sys.time() - start, units = "secs"))
})
write.csv(do.call(rbind, rows), "fits.csv", row.names = FALSE)
