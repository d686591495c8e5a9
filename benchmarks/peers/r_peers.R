# Rscript r_peers.R PEER FOLDER: as python_peers.py, for glmnet, depmixS4 and flexmix.
arguments <- commandArgs(trailingOnly = TRUE)
in_folder <- function(name) file.path(arguments[2], name)
numbers <- function(name) readBin(in_folder(name), "double", file.size(in_folder(name)) / 8)
X <- matrix(numbers("X"), nrow = numbers("n_rows"), byrow = TRUE)
Y <- matrix(numbers("Y"), nrow = numbers("n_rows"), byrow = TRUE)
settings <- numbers("settings")
suppressMessages(library(sub("\\..*", "", arguments[1]), character.only = TRUE))

if (arguments[1] == "glmnet") {
  run <- function() glmnet(X, factor(Y[, 1]), family = "multinomial",
                           type.multinomial = "grouped", lambda = settings)
  values_of <- function(fit) aperm(simplify2array(lapply(coef(fit), as.matrix)), c(3, 1, 2))
} else if (arguments[1] == "depmixS4") {  # X numbers the people, whose rows are in order
  rows <- data.frame(lapply(data.frame(Y), factor))
  formulas <- lapply(names(rows), function(y) as.formula(paste(y, "~ 1")))
  families <- rep(list(multinomial("identity")), ncol(Y))
  run <- function() {
    set.seed(1)
    depmixS4::fit(depmix(formulas, rows, settings, family = families, ntimes = tabulate(X + 1)),
                  verbose = FALSE)
  }
  values_of <- logLik
} else if (arguments[1] == "flexmix.people") {
  rows <- data.frame(id = X[, 1], y = I(Y - 1))
  run <- function() {
    set.seed(1)
    flexmix(y ~ 1 | id, data = rows, k = settings, model = FLXMCmvbinary(),
            control = list(tolerance = 1e-10, iter.max = 2000))
  }
  values_of <- function(fit) fit@logLik
} else {
  rows <- data.frame(x = I(X), y = Y - 1)
  models <- lapply(names(rows)[-1], function(y)
    FLXMRglm(as.formula(sprintf("cbind(%s, 1 - %s) ~ .", y, y)), family = "binomial"))
  run <- function() { set.seed(1); flexmix(~ x, data = rows, k = settings, model = models) }
  values_of <- function(fit) -fit@logLik / nrow(X)
}

times <- c()
while (length(times) < 3 && sum(times) < 60) times <- c(times, system.time(fit <- run())[["elapsed"]])
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
writeBin(as.numeric(values_of(fit)), in_folder("values"))
writeBin(c(median(times), 1024 * peak), in_folder("timing"))
