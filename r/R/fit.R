ngme <- function(formula, data, time = NULL, process = NULL, driver = NULL, effects = "normal", noise = "normal", ...) {
  options <- list(time = time, process = process, driver = driver, effects = effects, noise = noise, ...)
  fit <- fit_with(formula_text(formula), data, options)
  fit$call <- match.call()
  fit
}

# The object holds the saved fit's bytes, so that it outlasts the session.
fit_with <- function(formula, data, options) {
  saved <- tempfile(fileext = ".ngme")
  on.exit(unlink(saved))
  fit <- with_file(data, function(path) {
    if (!is.data.frame(options$event_data)) {
      return(run("fit", c(path, formula), c(options, out = saved)))
    }
    with_file(options$event_data, function(subjects) {
      run("fit", c(path, formula), c(replace(options, "event_data", subjects), out = saved))
    })
  })
  fit[c("saved", "data", "options")] <- list(readBin(saved, "raw", file.size(saved)), data, options)
  structure(fit, class = "ngmepy")
}

on_fit <- function(object, command, data = NULL, options = list()) {
  with_file(object$saved, function(saved) {
    if (is.null(data)) run(command, saved, options) else with_file(data, function(path) run(command, c(saved, path), options))
  })
}

report <- function(object, errors, level = 0.95) {
  if (errors == object$errors && level == 0.95) {
    return(object)
  }
  on_fit(object, "summary", options = list(errors = errors, alpha = 1 - level))
}

print.ngmepy <- function(x, digits = 4, ...) {
  cat("ngme fit of ", x$formula, "\n", x$nobs, " rows of ", x$nsubjects, " subjects; ", x$message, "\n\n", sep = "")
  print(coef(x), digits = digits)
  invisible(x)
}

summary.ngmepy <- function(object, errors = object$errors, level = 0.95, ...) {
  own <- report(object, errors, level)
  table <- data.frame(own$parameters[-1], row.names = own$parameters$name)
  table$upper[is.na(table$upper)] <- Inf # which JSON cannot hold
  structure(list(coefficients = table, hazard_ratios = own$hazard_ratios, text = own$summary), class = "summary.ngmepy")
}

print.summary.ngmepy <- function(x, ...) {
  cat(x$text, "\n", sep = "")
  invisible(x)
}

coef.ngmepy <- function(object, ...) stats::setNames(object$parameters$estimate, object$parameters$name)

vcov.ngmepy <- function(object, errors = object$errors, ...) {
  structure(report(object, errors)$covariance, dimnames = rep(list(object$parameters$name), 2))
}

confint.ngmepy <- function(object, parm, level = 0.95, errors = object$errors, ...) {
  bounds <- as.matrix(summary(object, errors, level)$coefficients[c("lower", "upper")])
  colnames(bounds) <- paste(format(50 + c(-50, 50) * level, trim = TRUE), "%")
  if (missing(parm)) bounds else bounds[parm, , drop = FALSE]
}

nobs.ngmepy <- function(object, ...) object$nobs

logLik.ngmepy <- function(object, ...) {
  if (is.null(object$llf)) { # the same seed gives the same fit
    object <- fit_with(object$formula, object$data, c(object$options, llf = TRUE))
  }
  structure(object$llf, df = object$df, nobs = object$nobs, se = object$llf_se, class = "logLik")
}
