# Files with what rdata cannot parse, or that R holds in an unusual way. Run from this folder.
library(Matrix)
counts <- matrix(c(4, 0, 2, 7, 1, 3, 0, 0, 5, 9, 6, 8), 4, dimnames = list(paste0("s", 1:4), c("a", "b", "c")))
to <- function(name) file.path("r_objects", name)
for (kind in c("TsparseMatrix", "RsparseMatrix", "unpackedMatrix")) {
  saveRDS(as(Matrix(counts, sparse = TRUE), kind), to(paste0(kind, ".rds")))
}
beside <- list(
  bytes = structure(as.raw(1:5), note = "x"), model = glm(counts[, 1] ~ counts[, 2], poisson),
  places = list(as.environment("package:stats"), .BaseNamespaceEnv, as.environment("package:stats")),
  table = counts, again = as.name("note")
)
beside$model$family[c("aic", "simulate", "initialize", "dev.resids")] <- NULL
saveRDS(beside, to("beside.rds"))
saveRDS(beside[c("bytes", "table")], to("beside_text.rds"), ascii = TRUE)
compiled <- compiler::cmpfun(eval(call("function", as.pairlist(alist(x = )), structure(quote(f(function(y, z = 2) y, x)), note = 1))))
saveRDS(list(code = compiled, table = counts, call = quote(f(x))), to("compiled.rds"))
many <- list2env(c(setNames(as.list(1:1500), paste0("n", 1:1500)), list(counts = counts)))
save(list = ls(many), envir = many, file = to("many.RData"))

columns <- data.frame(
  until = as.Date(c("2020-01-31", "9999-12-31", NA, "1600-01-01")),
  stage = ordered(c("egg", "adult", "egg", "larva"), c("egg", "larva", "adult"))
)
columns$depth <- scale(c(1, 2, 3, 6))
saveRDS(columns, to("columns.rds"))
saveRDS(data.frame(when = .POSIXct(1735686000, "")), to("no_zone.rds"))

set.seed(1)
about <- data.frame(rank = sample(20), wet = rep(0:1, 10))
found <- cbind(a = rpois(20, 10 * 8^about$wet), b = rpois(20, 10))
saveRDS(list(matrix = found, frame = as.data.frame(found), about = about, sorted = about[order(about$rank), ]), to("unnamed.rds"))

# Each kind of square Matrix, beside what R makes of it.
square <- counts[2:4, ] + 1
kinds <- list(diagonal = Diagonal(x = c(2, 5, 3)), unit = Diagonal(3))
for (side in c("U", "L")) {
  half <- if (side == "U") triu(Matrix(square)) else tril(Matrix(square))
  ones <- half
  diag(ones) <- 1
  shapes <- list(half = half, ones = diagN2U(as(ones, "CsparseMatrix")), both = forceSymmetric(Matrix(square), side))
  for (shape in names(shapes)) {
    for (kind in c("CsparseMatrix", "RsparseMatrix", "TsparseMatrix", "unpackedMatrix", "packedMatrix")) {
      from <- if (grepl("packed", kind)) as(shapes[[shape]], "denseMatrix") else shapes[[shape]]
      kinds[[paste(shape, side, kind)]] <- as(from, kind)
    }
  }
}
saveRDS(list(kinds = kinds, plain = lapply(kinds, as.matrix)), to("square.rds"))
curves <- data.frame(x = c(1, 2, 3, 6))
curves$p <- poly(curves$x, 2)
saveRDS(curves, to("poly.rds"))
