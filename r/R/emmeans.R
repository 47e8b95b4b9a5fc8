# The two methods by which emmeans works with a fit.

# One outcome's `columns` among the fixed effects, its `omitted` rows and its `aliases`. A fit of an earlier release has
# the last two itself.
outcome_design <- function(object, outcome) {
  if (is.null(object$by_outcome)) {
    return(list(columns = seq_along(fixed_names(object)), omitted = object$omitted, aliases = object$aliases))
  }
  object$by_outcome[[outcome_number(object, outcome)]]
}

recover_data.ngmepy <- function(object, data = NULL, params = NULL, outcome = NULL, ...) {
  formula <- as_list(stats::formula(object))[[outcome_number(object, outcome)]]
  fixed <- stats::as.formula(without_bars(formula), environment(formula))
  terms <- stats::delete.response(stats::terms(fixed))
  rows <- used_rows(object, outcome_design(object, outcome)$omitted)
  if (is.null(data)) data <- as.data.frame(object$data)[rows, , drop = FALSE]
  constants <- setdiff(all.vars(terms), names(data))
  emmeans::recover_data(call("ngme", formula = fixed), terms, NULL, data = data, params = c(params, constants), ...)
}

emm_basis.ngmepy <- function(object, trms, xlev, grid, errors = object$errors, outcome = NULL, ...) {
  for (name in intersect(names(grid), names(object$data))) {
    grid[[name]] <- typed_like(grid[[name]], object$data[[name]])
  }
  rows <- new_rows(grid, object$r_terms)
  own <- outcome_design(object, outcome)
  places <- intersect(own$columns, fixed_places(object))
  in_own <- match(places, own$columns)
  columns <- on_new_rows(object, "design", list(rows = rows, outcome = outcome_number(object, outcome)))
  X <- do.call(cbind, lapply(columns, as.numeric))[, in_own, drop = FALSE]
  colnames(X) <- fixed_names(object)[places]
  is_graded <- identical(object$responses$kind[outcome_number(object, outcome)], "ordinal")
  with_offsets <- function(k) replace(numeric(length(fixed_names(object))), places, k)
  list(
    X = X,
    bhat = object$parameters$estimate[places],
    nbasis = if (length(own$aliases)) qr.Q(qr(t(own$aliases[, in_own, drop = FALSE]))) else matrix(NA),
    V = vcov(object, errors)[places, places, drop = FALSE],
    dffun = function(k, dfargs) dfargs$df(k),
    dfargs = list(df = function(k) degrees_of_freedom(object, errors, with_offsets(k))),
    misc = if (link_of(object, outcome) == "identity" || is_graded) list() else list(tran = link_of(object, outcome))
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
  has_df <- object$reml || !is.null(object$groupings)
  if (errors %in% c("small-sample", "kenward-roger") || (has_df && is.null(object$fixed_slopes))) {
    df <- on_fit(object, "degrees_of_freedom", list(errors = errors, contrast = as.list(k)))$df
    return(if (!is.null(df)) df else if (errors == "small-sample") NA else Inf)
  }
  if (!object$reml) {
    return(Inf)
  }
  products <- as.vector(outer(k, k))
  variance <- sum(object$fixed_covariance * products)
  df <- 2 * variance^2 / sum((object$fixed_slopes %*% products)^2)
  if (errors == "robust") min(df, c(object$clusters, object$nsubjects)[1] - 1) else df
}
