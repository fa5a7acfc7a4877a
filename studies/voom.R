# Replace a table (x, then counts) with limma-voom's log fold change and p-value for each taxon.
path <- commandArgs(trailingOnly = TRUE)[1]
table <- read.csv(path)
counts <- suppressWarnings(edgeR::calcNormFactors(edgeR::DGEList(t(table[-1]))))
design <- model.matrix(~ table$x)
fit <- limma::eBayes(limma::lmFit(limma::voom(counts, design), design))
write.csv(data.frame(coef = fit$coefficients[, 2], pvalue = fit$p.value[, 2]), path, row.names = FALSE)
