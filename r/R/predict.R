# The methods that look at single rows and subjects.

predict.ngmepy <- function(object, newdata = object$data, kind = "smooth", target = "signal", horizon = NULL, ...) {
  options <- list(...)
  if (length(options) && (is.null(names(options)) || !all(nzchar(names(options))))) {
    stop("every further argument needs a name", call. = FALSE)
  }
  if (!is.null(options[["re.form"]])) {
    if (!one_line(options[["re.form"]]) %in% c("NA", "~0")) stop("re.form can only be NULL, NA or ~0", call. = FALSE)
    kind <- "population"
    if (is.null(newdata)) newdata <- object$data
    for (name in unlist(object$groupings)) { # whose levels then count as new
      if (!name %in% all.vars(without_bars(as_list(stats::formula(object))[[1]]))) newdata[[name]] <- NULL
    }
  }
  options[["re.form"]] <- NULL
  options <- c(if (is.null(horizon)) list(kind = kind, target = target) else list(horizon = horizon), options)
  if (is.null(newdata)) newdata <- object$data
  is_own <- identical(newdata, object$data)
  rows <- if (!is_own) new_rows(newdata, object$r_terms)
  if (!is.null(options[["event_data"]])) options$event_data <- new_rows(options$event_data, object$r_terms)
  found <- predicted(object, rows, options[names(options) != "out"])

  time <- c(object[["time"]], options[["time"]])[1]
  labels <- as.data.frame(newdata)[intersect(c(object$group, time), names(newdata))]
  clashing <- names(labels) %in% names(found)
  names(labels)[clashing] <- paste0(names(labels)[clashing], "_")
  result <- data.frame(c(labels, found), row.names = rownames(newdata), check.names = FALSE)
  if (!is.null(options[["out"]])) utils::write.csv(result, options[["out"]], row.names = FALSE, na = "")
  result
}

# With no `rows`, of the fit's own, or of those at the `places` among them.
predicted <- function(object, rows, options, places = NULL) {
  arguments <- list(rows = rows, options = options, places = as.list(places))
  found <- if (is.null(rows)) on_fit(object, "predict", arguments) else on_new_rows(object, "predict", arguments)
  lapply(found, as.numeric)
}

# The command's error about a term that `new_rows` has left out gives way to the reason.
on_new_rows <- function(object, command, arguments) {
  problems <- attr(arguments$rows, "problems")
  withCallingHandlers(on_fit(object, command, arguments, with_rows = FALSE), error = function(error) {
    for (name in names(problems)) {
      if (grepl(name, conditionMessage(error), fixed = TRUE)) stop(problems[[name]], call. = FALSE)
    }
  })
}

# An argument of lme4's that ngme lacks must not pass as if it had been followed.
refuse_others <- function(method, ...) {
  if (...length()) stop(method, " of an ngme fit has no argument ", paste(...names(), collapse = ", "), call. = FALSE)
}

used_rows <- function(object, omitted = object$omitted) setdiff(seq_len(nrow(object$data)), unlist(omitted))

# By the names of the rows that the fit used. A fit of an earlier release does not know which those were.
row_labels <- function(object, count) {
  labels <- rownames(object$data)[used_rows(object)]
  if (length(labels) == count) labels
}

# A vector, or for several outcomes a matrix with a column for each.
labelled_rows <- function(object, values) {
  if (is.null(object$outcomes)) {
    return(stats::setNames(as.numeric(values), row_labels(object, length(values))))
  }
  values <- do.call(cbind, lapply(values, as.numeric))
  rownames(values) <- row_labels(object, nrow(values))
  values
}

by_row <- function(object, what) {
  values <- labelled_rows(object, on_fit(object, "fitted")[[what]])
  omitted <- as.integer(unlist(object$omitted))
  if (!isTRUE(object$pads) || !length(omitted)) {
    return(values)
  }
  stats::naresid(structure(omitted, names = rownames(object$data)[omitted], class = "exclude"), values)
}

fitted.ngmepy <- function(object, ...) {
  refuse_others("fitted", ...)
  by_row(object, "fitted")
}

residuals.ngmepy <- function(object, type = "response", ...) {
  if (!identical(type, "response")) stop("the only type of residuals is \"response\"", call. = FALSE)
  refuse_others("residuals", ...)
  by_row(object, "residuals")
}

ranef.ngmepy <- function(object, ...) {
  refuse_others("ranef", ...)
  found <- on_fit(object, "effects")
  of_factors <- lapply(found$groupings, function(own) structure(as_effects(own), se = as_effects(own, own$se)))
  if (!length(found$columns)) {
    if (!length(of_factors)) stop("the model has no random effects", call. = FALSE)
    return(of_factors)
  }
  effects <- as_effects(found)
  if (length(object$effect_names)) names(effects) <- object$effect_names
  ids <- object$data[[object$group]]
  sorted <- if (is.numeric(ids)) as.numeric(found$ids) else match(found$ids, trimws(levels(factor(ids))))
  c(stats::setNames(list(effects[order(sorted), , drop = FALSE]), object$group), of_factors)
}

as_effects <- function(found, columns = found$columns) {
  names(columns)[names(columns) == "Intercept"] <- "(Intercept)"
  data.frame(columns, row.names = found$ids, check.names = FALSE)
}

simulate.ngmepy <- function(object, nsim = 1, seed = NULL, ...) {
  refuse_others("simulate", ...)
  if (!is.null(seed)) {
    if (!exists(".Random.seed", globalenv())) stats::runif(1)
    before <- get(".Random.seed", globalenv())
    on.exit(assign(".Random.seed", before, globalenv()))
    set.seed(seed)
  }
  draws <- on_fit(object, "simulate", list(seeds = as.list(sample.int(.Machine$integer.max, nsim))))
  draws <- lapply(draws, labelled_rows, object = object)
  labels <- row_labels(object, NROW(draws[[1]]))
  if (is.null(labels)) labels <- seq_len(NROW(draws[[1]]))
  draws <- lapply(draws, function(draw) if (is.matrix(draw)) draw else unname(draw))
  structure(draws, row.names = labels, class = "data.frame")
}

# A fit of an earlier release has only continuous responses.
link_of <- function(object, outcome) c(object$responses$link[outcome_number(object, outcome)], "identity")[1]

plot.ngmepy <- function(x, subject = NULL, time = x[["time"]], kind = "nowcast", outcome = NULL, ...) {
  if (is.null(subject)) {
    pit <- on_fit(x, "diagnostics", list(time = time, outcome = outcome))$pit
    residuals <- stats::qnorm(pmin(pmax(pit[!is.na(pit)], 1e-7), 1 - 1e-7))
    stats::qqnorm(residuals, main = "One-step-ahead residuals", ylab = "forecast residual", pch = 20, ...)
    graphics::abline(0, 1, col = "grey")
    return(invisible(x))
  }
  if (is.null(time)) stop("the model has no process, so say which column is the time: give time =", call. = FALSE)
  places <- which(x$data[[x$group]] %in% subject)
  if (length(subject) != 1 || !length(places)) stop("subject must be one id of the fit's data", call. = FALSE)
  places <- places[order(x$data[[time]][places])]
  target <- if (link_of(x, outcome) == "identity") "signal" else "response"
  band <- predicted(x, NULL, list(kind = kind, target = target, time = time, outcome = outcome), places)
  response <- if (is.null(x$outcomes)) x$response else x$outcomes$response[outcome_number(x, outcome)]
  t <- x$data[[time]][places]
  known <- !is.na(band$lower)
  graphics::plot(t, band$response, ylim = range(band$response, band$lower, band$upper, na.rm = TRUE), xlab = time,
                 ylab = response, main = paste("Subject", subject), pch = 20, ...)
  graphics::polygon(c(t[known], rev(t[known])), c(band$lower[known], rev(band$upper[known])),
                    col = grDevices::adjustcolor("steelblue4", 0.2), border = NA)
  graphics::lines(t[known], (if (is.null(band$median)) band$mean else band$median)[known], col = "steelblue4")
  invisible(x)
}
