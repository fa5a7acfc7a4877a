# Writes oaks_terms_glmmtmb.csv: abundant taxa under several random structures, with made-up
# groupings of the leaves. Run from the repository's root.
library(glmmTMB)
oaks <- read.csv("datasets/oaks.csv")
row <- seq_len(nrow(oaks)) - 1
oaks <- transform(oaks, run = row %/% 10, half = row %/% 5 %% 2, lane = row %% 7, leaf = factor(row),
                  t = row %% 10 - 4.5)
structures <- c("(1 | run/half)", "(1 | run) + (1 | lane)", "(1 + t | run)", "(1 + t || run)")
rows <- list()
for (random in structures) for (taxon in c("f_OTU_1", "f_OTU_3", "f_OTU_5")) {
  oaks$y <- oaks[[taxon]]
  formula <- paste("y ~ orientation + t + offset(log(fungal_reads)) + (1 | leaf) +", random)
  fit <- glmmTMB(as.formula(formula), oaks, poisson)
  rows[[length(rows) + 1]] <- data.frame(
    random = random, species = taxon, coef = fixef(fit)$cond, se = sqrt(diag(vcov(fit)$cond)),
    residual = VarCorr(fit)$cond$leaf[1]
  )
}
write.csv(do.call(rbind, rows), "tests/reference/oaks_terms_glmmtmb.csv", row.names = FALSE)
