predict.ngmepy <- function(object, newdata = object$data, kind = "smooth", target = "signal", horizon = NULL, ...) {
  result <- if (is.null(horizon)) {
    on_fit(object, "predict", newdata, list(kind = kind, target = target, ...))
  } else {
    on_fit(object, "predict-event", newdata, list(horizon = horizon, ...))
  }
  data.frame(result$columns, row.names = rownames(newdata), check.names = FALSE)
}

plot.ngmepy <- function(x, subject = NULL, time = x[["time"]], kind = "nowcast", ...) {
  if (is.null(subject)) {
    pit <- on_fit(x, "diagnostics", x$data, list(time = time))$columns$pit
    residuals <- stats::qnorm(pmin(pmax(pit[!is.na(pit)], 1e-7), 1 - 1e-7))
    stats::qqnorm(residuals, main = "One-step-ahead residuals", ylab = "forecast residual", pch = 20, ...)
    graphics::abline(0, 1, col = "grey")
    return(invisible(x))
  }
  if (is.null(time)) stop("the model has no process, so say which column is the time: give time =", call. = FALSE)
  rows <- as.data.frame(x$data)
  rows <- rows[rows[[x$group]] %in% subject, ]
  if (length(subject) != 1 || !nrow(rows)) stop("subject must be one id of the fit's data", call. = FALSE)
  rows <- rows[order(rows[[time]]), ]
  band <- predict(x, rows, kind = kind, time = time)
  y <- eval(str2lang(x$response), rows, list2env(list(np.maximum = pmax, np.minimum = pmin, np.where = ifelse)))
  t <- rows[[time]]
  known <- !is.na(band$lower)
  graphics::plot(t, y, ylim = range(y, band$lower, band$upper, na.rm = TRUE), xlab = time, ylab = x$response,
                 main = paste("Subject", subject), pch = 20, ...)
  graphics::polygon(c(t[known], rev(t[known])), c(band$lower[known], rev(band$upper[known])),
                    col = grDevices::adjustcolor("steelblue4", 0.2), border = NA)
  graphics::lines(t[known], (if (is.null(band$median)) band$mean else band$median)[known], col = "steelblue4")
  invisible(x)
}
