# Writes unbalanced.csv, large counts in groups of 2 to 14 sites with a term between the groups and
# one mostly so; and unbalanced_lmertest.csv, lmerTest's tests for the logs of those counts.
# Run from the repository's root. It needs pbkrtest too.
library(lmerTest)
set.seed(1)
plot <- rep(1:10, c(2, 2, 3, 3, 4, 5, 7, 9, 12, 14))
data <- data.frame(plot, treated = as.integer(plot %in% c(1, 2, 4, 9)),
                   x = round(rnorm(length(plot), 0, 0.3) + rnorm(10)[plot], 2))
between <- c(a = 0.5, b = 1, c = 2)
for (species in names(between)) {
  logs <- 14 + 0.8 * data$treated + 0.2 * data$x + rnorm(10, 0, between[species])[plot]
  data[[species]] <- round(exp(logs + rnorm(length(plot), 0, 0.7)))
}
rows <- lapply(names(between), function(species) {
  data$y <- log(data[[species]])
  formula <- y ~ treated + x + (1 | plot)
  found <- coef(summary(lmer(formula, data)))[-1, ]
  # For one contrast, Kenward and Roger's df are Satterthwaite's with the expected information.
  # Here they are taken at the maximum likelihood's ratio of the variances.
  held <- lmer(formula, data, start = getME(lmer(formula, data, REML = FALSE), "theta"),
               control = lmerControl(optimizer = NULL))
  at_ml <- coef(summary(held, ddf = "Kenward-Roger"))[-1, "df"]
  data.frame(species, term = rownames(found), coef = found[, 1], se = found[, 2], df = found[, 3],
             pvalue = found[, 5], df_at_ml = at_ml)
})
write.csv(data, "tests/reference/unbalanced.csv", row.names = FALSE)
write.csv(do.call(rbind, rows), "tests/reference/unbalanced_lmertest.csv", row.names = FALSE)
