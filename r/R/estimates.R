# The methods that report a fit's estimates and tests.

report <- function(object, errors, level = 0.95) {
  if (errors == object$errors && level == 0.95) {
    return(object)
  }
  on_fit(object, "report", list(errors = errors, alpha = 1 - level), with_rows = !errors %in% c("observed", "robust"))
}

formula_line <- function(object) {
  outcomes <- object$outcomes
  if (is.null(outcomes)) object$formula else paste(outcomes$name, "=", outcomes$formula, collapse = ", ")
}

# The place among a fit's outcomes of the one that is asked for. An only one need not be named.
outcome_number <- function(object, outcome) {
  names <- object$outcomes$name
  if (is.null(outcome) && length(names) <= 1) {
    return(1)
  }
  if (length(outcome) != 1 || !outcome %in% names) {
    known <- if (is.null(names)) "the fit has one, with no name" else paste("give outcome =, one of", toString(names))
    stop("say which outcome: ", known, call. = FALSE)
  }
  match(outcome, names)
}

print.ngmepy <- function(x, digits = 4, ...) {
  cat("ngme fit of ", formula_line(x), "\n", x$nobs, " rows of ", x$nsubjects, " subjects; ", x$message, "\n\n", sep = "")
  print(coef(x), digits = digits)
  invisible(x)
}

summary.ngmepy <- function(object, errors = object$errors, level = 0.95, ...) {
  own <- report(object, errors, level)
  table <- data.frame(own$parameters[-1], row.names = own$parameters$name)
  table$upper[is.na(table$upper) & !is.na(table$lower)] <- Inf # which JSON cannot hold
  structure(list(coefficients = table, hazard_ratios = own$hazard_ratios, text = own$summary), class = "summary.ngmepy")
}

print.summary.ngmepy <- function(x, ...) {
  cat(x$text, "\n", sep = "")
  invisible(x)
}

coef.ngmepy <- function(object, ...) stats::setNames(object$parameters$estimate, object$parameters$name)

# The names that lm gives the fixed effects. A fit of an earlier release has only ngme's.
fixed_names <- function(object) {
  if (!is.null(object$fixed_names)) {
    return(as.character(object$fixed_names))
  }
  names <- object$parameters$name
  names[cumsum(grepl("^(effects|process[0-9]?|noise|event)\\.", names)) == 0]
}

# The places of the fixed effects among the parameters, without any offset.
fixed_places <- function(object) which(!object$parameters$name[seq_along(fixed_names(object))] %in% object$offsets)

# These two generics are nlme's, which not every R has. So ours stand in for them, and hand other fits on.
fixef <- function(object, ...) if (inherits(object, "ngmepy")) UseMethod("fixef") else nlme::fixef(object, ...)

ranef <- function(object, ...) if (inherits(object, "ngmepy")) UseMethod("ranef") else nlme::ranef(object, ...)

fixef.ngmepy <- function(object, ...) {
  places <- fixed_places(object)
  stats::setNames(object$parameters$estimate[places], fixed_names(object)[places])
}

vcov.ngmepy <- function(object, errors = object$errors, ...) {
  own <- report(object, errors)
  if (!is.null(own$collapse)) warning(own$collapse, call. = FALSE)
  structure(own$covariance, dimnames = rep(list(object$parameters$name), 2))
}

confint.ngmepy <- function(object, parm, level = 0.95, errors = object$errors, ...) {
  own <- report(object, errors, level)
  if (!is.null(own$collapse)) warning(own$collapse, call. = FALSE)
  bounds <- as.matrix(summary.ngmepy(own)$coefficients[c("lower", "upper")])
  colnames(bounds) <- paste(format(50 + c(-50, 50) * level, trim = TRUE), "%")
  if (missing(parm)) {
    return(bounds)
  }
  if (is.character(parm)) {
    in_r <- match(parm, fixed_names(object))
    parm[!is.na(in_r)] <- rownames(bounds)[in_r[!is.na(in_r)]]
  }
  bounds[parm, , drop = FALSE]
}

nobs.ngmepy <- function(object, ...) object$nobs

sigma.ngmepy <- function(object, ...) {
  if (!is.null(object[["repeated"]])) {
    return(coef(object)[grep("^noise\\.(sd|sigma)", names(coef(object)))])
  }
  names <- object$outcomes$name
  if (is.null(names)) coef(object)[["noise.sigma"]] else stats::setNames(coef(object)[paste0(names, ".noise.sigma")], names)
}

logLik.ngmepy <- function(object, ...) {
  own <- if (is.null(object[["llf"]])) on_fit(object, "likelihood") else object
  structure(own[["llf"]], df = object$df, nobs = object$nobs, se = own$llf_se, class = "logLik")
}

formula.ngmepy <- function(x, ...) {
  if (!is.null(x$r_formula)) {
    return(x$r_formula)
  }
  text <- if (is.null(x$outcomes)) x$formula else as.list(stats::setNames(x$outcomes$formula, x$outcomes$name))
  for_each(text, stats::as.formula, globalenv())
}

# Data that the caller does not have are looked up where the formula was made.
update.ngmepy <- function(object, formula., ..., evaluate = TRUE) {
  call <- object$call
  if (!missing(formula.)) call$formula <- updated(formula(object), formula.)
  changes <- eval(substitute(alist(...)))
  for (name in names(changes)) call[[name]] <- changes[[name]]
  if (!evaluate) {
    return(call)
  }
  caller <- parent.frame()
  has_data <- is.data.frame(tryCatch(eval(call$data, caller), error = function(error) NULL))
  eval(call, if (has_data) caller else environment(as_list(formula(object))[[1]]))
}

# One change holds for every outcome, and a list has them by name.
updated <- function(formula, change) {
  if (!is.list(change)) {
    return(for_each(formula, stats::update, change))
  }
  if (!is.list(formula) || is.null(names(change))) stop("a list of changes needs the outcomes' names", call. = FALSE)
  for (name in names(change)) {
    formula[[name]] <- if (name %in% names(formula)) stats::update(formula[[name]], change[[name]]) else change[[name]]
  }
  formula
}

as_anova <- function(table, heading) structure(table, heading = heading, class = c("anova", "data.frame"))

anova.ngmepy <- function(object, ..., errors = object$errors, outcome = NULL) {
  others <- list(...)
  if (!length(others)) {
    return(tests_of_terms(object, errors, outcome))
  }
  if (!all(vapply(others, inherits, logical(1), "ngmepy"))) {
    stop("anova takes only fits by ngme and errors =. Its tests of terms are of type II", call. = FALSE)
  }
  fits <- c(list(object), others)
  found <- ask("compare", list(fits = unname(lapply(fits, as_sent))), terms_of_all(fits))
  codes <- eval(substitute(alist(object, ...)))
  labels <- paste("Model", seq_along(fits))
  named <- vapply(codes, is.name, logical(1))
  labels[named] <- as.character(codes[named])
  table <- data.frame(
    npar = found$df, AIC = found$aic, BIC = found$bic, logLik = found$llf, Chisq = as.numeric(found$statistic),
    Df = c(NA, abs(diff(found$df))), `Pr(>Chisq)` = as.numeric(found$pvalue),
    row.names = make.unique(labels), check.names = FALSE
  )
  tests <- ifelse(is.na(found$test) | !nzchar(found$test), "", paste0("; against the one before: ", found$test))
  as_anova(table, paste0(labels, ": ", vapply(fits, formula_line, ""), tests))
}

tests_of_terms <- function(object, errors, outcome) {
  arguments <- list(errors = errors, outcome = outcome)
  found <- on_fit(object, "anova", arguments, with_rows = !errors %in% c("observed", "robust"))
  column <- function(name) as.numeric(found[[name]])
  table <- if (object$reml || errors == "small-sample" || !is.null(object$groupings)) {
    list(NumDF = column("df"), DenDF = column("df_denom"), `F value` = column("statistic"), `Pr(>F)` = column("pvalue"))
  } else {
    list(Chisq = column("statistic"), Df = column("df"), `Pr(>Chisq)` = column("pvalue"))
  }
  as_anova(data.frame(table, row.names = as.character(found$term), check.names = FALSE), "Type II Wald tests")
}
