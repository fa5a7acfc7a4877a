# Fit each species of a table (x, group, then counts), and replace the file with z and the seconds.
suppressMessages(library(lme4))
path <- commandArgs(trailingOnly = TRUE)[1]
table <- read.csv(path)
data <- data.frame(x = table$x, group = factor(table$group), site = factor(seq_len(nrow(table))))
rows <- lapply(table[-(1:2)], function(y) {
  data$y <- y
  start <- Sys.time()
  z <- tryCatch(
    suppressWarnings(suppressMessages({
      fit <- glmer(y ~ x + (1 | group) + (1 | site), data, poisson)
      # Where the optimiser stops short, the default numerical Hessian gives absurdly small errors.
      fixef(fit)[["x"]] / sqrt(vcov(fit, use.hessian = FALSE)["x", "x"])
    })),
    error = function(e) NA
  )
  data.frame(z = z, seconds = as.numeric(Sys.time() - start, units = "secs"))
})
write.csv(do.call(rbind, rows), path, row.names = FALSE)
