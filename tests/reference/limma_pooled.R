# Writes limma_pooled.csv, for test_pooling.py: Rscript tests/reference/limma_pooled.R
set.seed(1)
x <- rep(0:1, each = 3)
sd <- sqrt(0.2 * 6 / rchisq(300, 6))
counts <- round(exp(11 + outer(rnorm(300, 0, 0.6), x) + matrix(rnorm(1800), 300) * sd))
fit <- limma::eBayes(limma::lmFit(log(counts), cbind(1, x)), trend = TRUE)
tests <- limma::topTable(fit, 2, Inf, sort.by = "none", confint = TRUE)
found <- cbind(tests[c("logFC", "CI.L", "CI.R", "P.Value")], df = fit$df.prior, s2 = fit$s2.prior)
write.csv(cbind(signif(found, 6), counts), "tests/reference/limma_pooled.csv", row.names = FALSE)
