# Writes the files in r_objects/, for test_r_files.py: Rscript r_objects.R
suppressMessages({library(phyloseq); library(SummarizedExperiment); library(Matrix)})
dir.create("r_objects", showWarnings = FALSE)
setwd("r_objects")

counts <- matrix(0:11, 3, dimnames = list(c("t1", "t2", "t3"), c("007", "b", "c", "d")))
samples <- data.frame(
  arm = factor(c("placebo", "drug", NA, "drug"), c("placebo", "drug")),
  age = c(31L, NA, 45L, 52L), ph = c(6.5, 7, NA, 8), smokes = c(TRUE, NA, FALSE, TRUE),
  town = c(iconv("Orl\u00e9ans", "UTF-8", "latin1"), "NA", NA, "\u0141\u00f3d\u017a"),
  day = as.Date("2020-01-01") + 0:3, row.names = colnames(counts)
)
taxa <- matrix(
  c(rep("k__Bacteria", 3), "f__F", "f__F", "f__E", "g__G", NA, "g__H"), 3,
  dimnames = list(rownames(counts), c("Kingdom", "Family", "Genus"))
)

study <- phyloseq(otu_table(counts, TRUE), sample_data(samples[4:1, ]), tax_table(taxa))
saveRDS(study, "phyloseq.rds")
saveRDS(phyloseq(otu_table(t(counts), FALSE), sample_data(samples), tax_table(taxa)), "turned.rds",
        compress = "xz", version = 2)
se <- SummarizedExperiment(list(logged = log1p(counts), counts = counts, doubled = 2 * counts),
                           colData = samples, rowData = taxa)
saveRDS(se, "experiment.rds", compress = "bzip2")
ranged <- SummarizedExperiment(list(Matrix(counts, sparse = TRUE)), colData = samples,
                               rowRanges = setNames(GRanges("1", IRanges(1:3, 9)), rownames(counts)))
rowData(ranged) <- taxa
saveRDS(ranged, "ranged.rds")

helper <- function(x) x + 1
save(samples, counts, taxa, helper, file = "workspace.RData")
other <- study
save(study, other, file = "two.rda")
saveRDS(samples, "samples.rds", ascii = TRUE)
saveRDS(data.frame(n = c(1L, NA), x = c(0.5, 2), s = c("a b", NA)), "text.rds", ascii = TRUE)
saveRDS(data.frame(s = c("a", "")), "text_empty.rds", ascii = TRUE)
saveRDS(data.frame(s = c("a", "b?")), "text_question.rds", ascii = TRUE)
saveRDS(list(table = data.frame(s = c("a", "b")), f = stats::median), "namespace.rds")
saveRDS(counts, "matrix.rds", compress = FALSE)
saveRDS(`colnames<-`(t(counts), strrep(c("AC", "AG", "AT"), 20)), "seqtab.rds")
sites <- data.frame(depth = c(1.5, 2, 3, 4))
sites$Abundance <- t(counts)
saveRDS(sites, "nested.rds")
saveRDS(data.frame(site = c("a", "a", "b"), sp = factor(c("x", "y", "x")), n = 1:3,
                   dose = factor(c("low", "low", "high"), c("low", "high"))), "long.rds")
saveRDS(SummarizedExperiment(list(length = counts + 900L, counts = counts + 0.2)), "salmon.rds")
saveRDS(edgeR::DGEList(counts, group = c("a", "a", "b", "b")), "edger.rds")
saveRDS(data.frame(otu = c(7157L, 12L, 5L), counts, check.names = FALSE, row.names = NULL), "ids.rds")
saveRDS(lm(ph ~ age, samples)$call, "call.rds")
