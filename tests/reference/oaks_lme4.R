# Exact one-species fits for test_references.py. Run from the repository's root:
#     Rscript tests/reference/oaks_lme4.R
library(lme4)

oaks <- read.csv("datasets/oaks.csv")
oaks$leaf <- factor(seq_len(nrow(oaks)))
oaks$height <- as.numeric(scale(oaks$distTOground))

# 25 nodes are too few for E_alphitoides, whose latent variance is near 19.
fit_one <- function(taxon) {
  oaks$y <- oaks[[taxon]]
  oaks$reads <- if (startsWith(taxon, "b_")) oaks$bacterial_reads else oaks$fungal_reads
  fit <- glmer(y ~ orientation + height + offset(log(reads)) + (1 | leaf), oaks, poisson,
               nAGQ = 100, control = glmerControl(optimizer = "bobyqa"))
  data.frame(taxon = taxon,
             parameter = c("Intercept", "orientation[T.SW]", "height", "var"),
             estimate = signif(c(fixef(fit), VarCorr(fit)$leaf[1]), 7),
             se = signif(c(sqrt(diag(vcov(fit))), NA), 5))
}

taxa <- c("b_OTU_11", "b_OTU_109", "b_OTU_1045", "f_OTU_3", "f_OTU_9", "E_alphitoides")
write.csv(do.call(rbind, lapply(taxa, fit_one)), "tests/reference/oaks_lme4.csv",
          row.names = FALSE, quote = FALSE)
