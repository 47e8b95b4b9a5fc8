# The two methods by which emmeans works with a fit.

recover_data.ngmepy <- function(object, data = NULL, params = NULL, ...) {
  fixed <- stats::as.formula(without_bars(stats::formula(object)), environment(stats::formula(object)))
  terms <- stats::delete.response(stats::terms(fixed))
  if (is.null(data)) data <- as.data.frame(object$data)[used_rows(object), , drop = FALSE]
  constants <- setdiff(all.vars(terms), names(data))
  emmeans::recover_data(call("ngme", formula = fixed), terms, NULL, data = data, params = c(params, constants), ...)
}

emm_basis.ngmepy <- function(object, trms, xlev, grid, errors = object$errors, ...) {
  for (name in intersect(names(grid), names(object$data))) {
    grid[[name]] <- typed_like(grid[[name]], object$data[[name]])
  }
  rows <- new_rows(grid, object$r_terms)
  places <- fixed_places(object)
  X <- do.call(cbind, lapply(on_new_rows(object, "design", list(rows = rows)), as.numeric))
  X <- X[, places, drop = FALSE]
  colnames(X) <- fixed_names(object)[places]
  with_offsets <- function(k) replace(numeric(length(fixed_names(object))), places, k)
  list(
    X = X,
    bhat = unname(fixef.ngmepy(object)),
    nbasis = if (length(object$aliases)) qr.Q(qr(t(object$aliases[, places, drop = FALSE]))) else matrix(NA),
    V = vcov(object, errors)[places, places, drop = FALSE],
    dffun = function(k, dfargs) dfargs$df(k),
    dfargs = list(df = function(k) degrees_of_freedom(object, errors, with_offsets(k))),
    misc = list()
  )
}

# emmeans makes a factor of a number that is used as one, and plain numbers of dates and durations.
typed_like <- function(values, column) {
  if (is.factor(values) && is.numeric(column)) {
    return(as.numeric(as.character(values)))
  }
  if (is.numeric(values) && inherits(column, c("Date", "POSIXct", "difftime"))) {
    attributes(values) <- attributes(column[0])
  }
  values
}

# Of one combination of the fixed effects. Satterthwaite's are 2 v^2 / Var(v), for its variance v.
degrees_of_freedom <- function(object, errors, k) {
  if (errors == "small-sample" || (object$reml && is.null(object$fixed_slopes))) {
    df <- on_fit(object, "degrees_of_freedom", list(errors = errors, contrast = as.list(k)))$df
    return(if (is.null(df)) NA else df)
  }
  if (!object$reml) {
    return(Inf)
  }
  products <- as.vector(outer(k, k))
  variance <- sum(object$fixed_covariance * products)
  df <- 2 * variance^2 / sum((object$fixed_slopes %*% products)^2)
  if (errors == "robust") min(df, c(object$clusters, object$nsubjects)[1] - 1) else df
}
