# A short R wrapper around the command line. It needs jsonlite, and `ngme` on the PATH.

ngme_call <- function(command, ..., options = list()) {
  flags <- sprintf("--%s=%s", gsub("_", "-", names(options)), unlist(options))
  text <- suppressWarnings(system2("ngme", shQuote(c(command, ..., flags, "--json")), stdout = TRUE))
  status <- if (is.null(attr(text, "status"))) 0 else attr(text, "status")
  if (!length(text)) stop("ngme failed with exit code ", status)
  result <- jsonlite::fromJSON(text)
  stopifnot(result$version == 1)
  if (status == 2) stop(result$message)
  if (status == 3) warning(result$message)
  result
}

with_csv <- function(data, use) {
  path <- tempfile(fileext = ".csv")
  on.exit(unlink(path))
  write.csv(data, path, row.names = FALSE, fileEncoding = "UTF-8")
  use(path)
}

ngme <- function(formula, data, ...) {
  file <- tempfile(fileext = ".ngme")
  text <- paste(deparse(formula), collapse = " ")
  fit <- with_csv(data, function(path) ngme_call("fit", path, text, options = list(..., out = file)))
  structure(c(fit, file = file), class = "ngme")
}

coef.ngme <- function(object, ...) setNames(object$parameters$estimate, object$parameters$name)

predict.ngme <- function(object, newdata, ...) {
  result <- with_csv(newdata, function(path) ngme_call("predict", object$file, path, options = list(...)))
  as.data.frame(result$columns)
}

if (sys.nframe() == 0) { # run as a script: fit and predict on simulated data
  set.seed(1)
  visits <- data.frame(id = rep(1:200, each = 8), years = rep(0:7, 200))
  visits$y <- 4 - 0.1 * visits$years + rnorm(200)[visits$id] + 0.3 * rt(1600, df = 3)
  fit <- ngme(y ~ years + (1 | id), visits, noise = "t")
  print(fit$parameters[c("name", "estimate", "se")])
  ahead <- predict(fit, visits[1:8, ], kind = "forecast", time = "years", below = 3)
  print(ahead)
  stopifnot(fit$converged, abs(coef(fit)["years"] + 0.1) < 0.02, nrow(ahead) == 8, ahead$sd[8] < ahead$sd[1])
}
