# Writes parts.csv, a made-up table of 40 subjects, and parts_glmmtmb.csv: each part's effect of x.
# Run from the repository's root.
library(glmmTMB)
library(lme4)
set.seed(1)
data <- data.frame(subject = rep(1:40, each = 8), z = round(rnorm(320), 3), site = factor(1:320))
data$x <- data$subject %% 2
rows <- list()
for (species in c("a", "b")) {
  found <- rbinom(320, 1, plogis(-0.3 + data$x + 0.5 * data$z + rnorm(40)[data$subject]))
  rate <- exp(2.5 - 0.7 * data$x + 0.3 * data$z + rnorm(40, 0, 0.6)[data$subject] + rnorm(320, 0, 0.6))
  data$y <- data[[species]] <- found * qpois(runif(320, exp(-rate), 1), rate)
  presence <- glmer(y > 0 ~ x + z + (1 | subject), data, binomial, nAGQ = 25)
  abundance <- glmmTMB(y ~ x + z + (1 | subject) + (1 | site), data[data$y > 0, ], truncated_poisson)
  found <- rbind(coef(summary(presence))["x", 1:2], coef(summary(abundance))$cond["x", 1:2])
  rows[[species]] <- data.frame(part = c("presence", "abundance"), species, coef = found[, 1], se = found[, 2])
}
write.csv(data[c("subject", "x", "z", "a", "b")], "tests/reference/parts.csv", row.names = FALSE)
write.csv(do.call(rbind, rows), "tests/reference/parts_glmmtmb.csv", row.names = FALSE)
