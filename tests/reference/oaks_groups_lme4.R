# Writes oaks_groups_lme4.csv: abundant taxa with a random intercept for each run of ten
# leaves, which stands in for a branch.
# Run from the repository's root. glmer uses Laplace's approximation.
library(lme4)
oaks <- read.csv("datasets/oaks.csv")
oaks$run <- (seq_len(nrow(oaks)) - 1) %/% 10
oaks$leaf <- factor(seq_len(nrow(oaks)))
rows <- lapply(c("f_OTU_1", "f_OTU_3", "f_OTU_5"), function(taxon) {
  oaks$y <- oaks[[taxon]]
  fit <- glmer(y ~ orientation + offset(log(fungal_reads)) + (1 | run) + (1 | leaf),
               oaks, poisson, control = glmerControl(optimizer = "bobyqa"))
  variances <- VarCorr(fit)
  data.frame(species = taxon, term = c(names(fixef(fit)), "var", "group_var"),
             coef = c(fixef(fit), variances$leaf[1], variances$run[1]),
             se = c(sqrt(diag(as.matrix(vcov(fit)))), NA, NA))
})
write.csv(do.call(rbind, rows), "tests/reference/oaks_groups_lme4.csv", row.names = FALSE)
