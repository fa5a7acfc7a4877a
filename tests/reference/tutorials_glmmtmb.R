# glmmTMB's and emmeans' answers for the abundant species of four public studies.
# Run from this folder, with PLN_CL_DATA set to the tables' folder.
suppressMessages({library(glmmTMB); library(emmeans)})
read <- function(name) {
  d <- read.csv(file.path(Sys.getenv("PLN_CL_DATA"), name), stringsAsFactors = TRUE)
  transform(d, row = factor(seq_len(nrow(d))))
}
fit <- function(d, species, right) {
  glmmTMB(as.formula(paste(species, "~", right, "+ (1 | row)")), d, poisson)
}
rows <- list()
keep <- function(study, species, contrast, estimate, se) {
  rows[[length(rows) + 1]] <<- data.frame(study, species, contrast, estimate, se)
}

d <- transform(read("hmp2_shares.csv.gz"), dysbiosis = relevel(dysbiosis, "none"))
for (species in c("Faecalibacterium_prausnitzii", "Blautia_wexlerae", "Bacteroides_uniformis")) {
  d[[species]] <- round(d[[species]] * d$reads)
  right <- "antibiotics + offset(log(reads)) + (1 | subject)"
  b <- summary(fit(d, species, paste("diagnosis + dysbiosis +", right)))$coefficients$cond
  b <- b[c("dysbiosisdysbiosis_CD", "dysbiosisdysbiosis_UC"), ]
  labels <- c("dysbiosis_CD vs none | diagnosis = CD", "dysbiosis_UC vs none | diagnosis = UC")
  keep("hmp2", species, labels, b[, 1], b[, 2])
  b <- summary(fit(droplevels(subset(d, diagnosis == "CD")), species, paste("dysbiosis +", right)))
  keep("crohn", species, "dysbiosis_CD vs none", b$coefficients$cond[2, 1], b$coefficients$cond[2, 2])
}

d <- transform(read("windfarms.csv"), Year = factor(Year))
for (species in c("Torsk", "Oxsimpa")) {
  cells <- emmeans(fit(d, species, "Zone * Year + (1 | Station)"), ~ Zone * Year)
  b <- summary(contrast(cells, interaction = c("del.eff", "trt.vs.ctrl")))
  keep("windfarms", species, paste(levels(d$Zone), "vs the rest, in 2010 vs 2003"), b$estimate, b$SE)
}

d <- transform(read("infant_diet_he.csv.gz"), month = factor(month))
counts <- d[grep("^otu", names(d))]
# From the third commonest on, zeros put Laplace's approximation 0.2 away from lme4's quadrature.
for (species in names(sort(-colMeans(counts > 0)))[1:2]) {
  means <- emmeans(fit(d, species, "diet + month + offset(log(reads)) + (1 | subject)"), "month")
  b <- summary(contrast(means, "consec"))
  keep("infants", species, c("4 vs 2", "6 vs 4", "12 vs 6"), b$estimate, b$SE)
  b <- summary(contrast(means, "poly", max.degree = 1))
  keep("infants", species, "trend", b$estimate / 10, b$SE / 10)
}

d <- read("spider.csv")
for (species in c("Pardmont", "Pardpull", "Alopcune", "Alopacce", "Pardnigr")) {
  model <- fit(d, species, "soil_dry + I(soil_dry^2)")
  b <- fixef(model)$cond[2:3]
  slopes <- c(-1, b[1] / b[2]) / (2 * b[2])
  keep("spider", species, "optimum", -b[1] / (2 * b[2]), sqrt(slopes %*% vcov(model)$cond[2:3, 2:3] %*% slopes))
}
write.csv(do.call(rbind, rows), "tutorials_glmmtmb.csv", row.names = FALSE)
