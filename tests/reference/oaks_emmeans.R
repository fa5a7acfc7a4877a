# Writes oaks_emmeans.csv: emmeans' contrasts of a linear model of log counts, on an unbalanced part
# of the leaves. Run from the repository's root.
library(emmeans)
oaks <- read.csv("datasets/oaks.csv")
oaks$day <- c(0, 12, 82)[(seq_len(nrow(oaks)) - 1) %% 7 %% 3 + 1]
oaks <- transform(oaks[-(5:14), ], y = log(f_OTU_1 + 1), x = distTOground, z = log(fungal_reads))
rows <- list()
add <- function(formula, term, by = NULL, slope = FALSE) {
  fit <- lm(as.formula(paste("y ~", gsub("C\\(", "factor(", gsub("\\*\\*", "^", formula)))), oaks)
  found <- if (slope) emtrends(fit, if (is.null(by)) "1" else by, var = term, delta.var = 1e-6)
           else contrast(emmeans(fit, term, by = by, nesting = NULL), "revpairwise")
  estimate <- as.numeric(found@linfct %*% found@bhat)
  rows[[length(rows) + 1]] <<- data.frame(formula, term, by = paste(by, collapse = " "), estimate)
}
for (by in list(NULL, "day", c("day", "orientation"))) add("tree * C(day) * orientation", "tree", by)
add("tree * C(day) + x", "day", "tree")
add("tree * x + tree:z + orientation", "tree")
add("tree * log(x) * orientation", "tree", "orientation")
add("tree * (x + I(x**2))", "tree")
add("tree + tree:orientation", "orientation")
add("0 + tree:orientation", "tree")
for (by in list(NULL, "tree")) add("tree * x * z", "x", by, TRUE)
add("tree * (x + I(x**2))", "x", "tree", TRUE)
add("x + I(x * z) + tree", "x", NULL, TRUE)
write.csv(do.call(rbind, rows), "tests/reference/oaks_emmeans.csv", row.names = FALSE)
