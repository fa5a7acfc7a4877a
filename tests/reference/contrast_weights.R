# emmeans' contrasts in linear models of made-up numbers, for the weights of species_contrasts.
# Run from this folder. A comparison that cannot be estimated is NA.
library(emmeans)
set.seed(1)
d <- expand.grid(zone = c("N", "S", "WF"), year = c("y1", "y2", "y3", "y4"), k = 1:6)
d$station <- factor(paste0(d$zone, d$k))
d$x <- round(rnorm(72, 5), 2)
d$y <- round(rnorm(72), 3)
d <- d[-sample(72, 9), ]
d$gap <- d$zone == "S" & d$year == "y3"
write.csv(d, "contrast_weights_data.csv", row.names = FALSE)

ways <- c(reference = "trt.vs.ctrl", pairwise = "revpairwise", successive = "consec",
          rest = "del.eff", trend = "poly")
rows <- list()
keep <- function(case, formula, found, scale = 1) {
  rows[[length(rows) + 1]] <<- data.frame(case, formula, estimate = summary(found)$estimate / scale)
}
for (formula in c("zone * year + x", "zone * year * x", "station + year + year:zone", "gap")) {
  used <- if (formula == "gap") subset(d, !gap) else d
  model <- lm(as.formula(paste("y ~", sub("gap", "zone * year + x", formula))), used)
  cells <- suppressMessages(emmeans(model, ~ year * zone, nesting = NULL))
  mean_of <- function(name) suppressMessages(emmeans(model, name, nesting = NULL))
  # With fixed stations no single mean is estimable, so the contrasts are taken on the cells.
  for (way in names(ways)) {
    more <- if (way == "trend") list(max.degree = 1) else list()
    scale <- if (way == "trend") 10 else 1  # (-3, -1, 1, 3) is ten times the slope
    keep(paste("year", way), formula, do.call(contrast, c(list(mean_of("year"), ways[[way]]), more)), scale)
    keep(paste("year by zone", way), formula,
         do.call(contrast, c(list(cells, ways[[way]], by = "zone"), more)), scale)
    if (way != "trend") {
      keep(paste("zone:year", way), formula, contrast(cells, interaction = c("trt.vs.ctrl", ways[[way]])))
    }
  }
}
write.csv(do.call(rbind, rows), "contrast_weights.csv", row.names = FALSE)
