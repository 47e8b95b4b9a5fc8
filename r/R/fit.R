COLUMN_OPTIONS <- c("weights", "left_censored", "right_censored", "upper", "trials", "end", "entry")
NAME_OPTIONS <- c("time", "groups", "cluster", "strata", "repeated", "repeated_by")
EVENT_OPTIONS <- c("event", "end", "entry")

ngme <- function(formula, data, time = NULL, process = NULL, driver = NULL, effects = "normal", noise = "normal", ...) {
  caller <- parent.frame()
  if (!is.data.frame(data)) stop("the data must be a data frame", call. = FALSE)
  formula <- for_each(formula, as_formula, caller)
  codes <- c(list(time = substitute(time)), eval(substitute(alist(...))))
  if (!all(nzchar(names(codes)))) stop("every further argument needs a name", call. = FALSE)
  options <- list(process = process, driver = driver, effects = effects, noise = noise)
  for (i in seq_along(codes)) {
    force_it <- function() if (i == 1) time else ...elt(i - 1)
    options[names(codes)[i]] <- list(argument(names(codes)[i], codes[[i]], force_it, names(data), caller))
  }
  given <- with_arguments_of_r(formula, data, options)
  fit <- fit_with(given$formula, given$data, given$options, caller)
  fit$call <- match.call()
  if (!is.null(options[["offset"]])) fit$call[c("formula", "offset")] <- list(given$formula, NULL) # for update
  if (!is.null(options[["na.action"]]) && length(fit$omitted)) {
    fit$pads <- inherits(stats::na.action(match.fun(options[["na.action"]])(data.frame(blank = NA))), "exclude")
  }
  fit
}

# An argument that stands for a column stays code, to be looked up in the data, unless it is text or a formula.
argument <- function(name, code, force_it, columns, caller) {
  if (name %in% c("subset", "offset")) {
    return(if (is_passed_on(code)) call("identity", force_it()) else code)
  }
  if (!name %in% c(COLUMN_OPTIONS, NAME_OPTIONS)) {
    return(force_it())
  }
  if (is_call_of(code, c("list", "c")) && !is.null(names(code))) { # one for each outcome or cause
    return(lapply(as.list(code)[-1], function(own) argument(name, own, function() eval(own, caller), columns, caller)))
  }
  value <- tryCatch(list(suppressWarnings(force_it())), error = function(error) list(code))[[1]]
  if (inherits(value, "formula")) {
    return(value[[length(value)]])
  }
  if (is.list(value) && !is.object(value) && !is.null(names(value))) {
    return(lapply(value, function(own) argument(name, own, function() own, columns, caller)))
  }
  is_unset <- is.null(value) || (isFALSE(value) && !any(all.vars(code) %in% columns))
  if (!is_unset && !(is.character(value) && length(value) == 1)) {
    return(if (is.language(code) && !is_passed_on(code)) code else call("identity", value))
  }
  if (is.name(code) && as.character(code) %in% setdiff(columns, value)) {
    warning(name, " = ", code, " is taken as your variable, ", one_line(value), ". For the column, put its name ",
            "in quotes", call. = FALSE)
  }
  value
}

# Several outcomes, or causes, come as a list with names, and so may any option of theirs.
for_each <- function(given, action, ...) if (is.list(given)) lapply(given, action, ...) else action(given, ...)

as_list <- function(given) if (is.list(given)) given else list(given)

is_passed_on <- function(code) is.name(code) && grepl("^\\.\\.[0-9]+$", as.character(code))

# Those of lm's and coxph's that the command does not have are made part of the formula and the data.
with_arguments_of_r <- function(formula, data, options) {
  if (is.list(formula) && (is.null(names(formula)) || !all(nzchar(names(formula))))) {
    stop("each formula in the list needs a name, as in list(bili = log(bili) ~ t + (1 | id))", call. = FALSE)
  }
  if (!is.null(options[["offset"]])) {
    if (is.list(formula)) stop("with several outcomes, put offset(...) into the formula that needs it", call. = FALSE)
    formula[[3]] <- call("+", formula[[3]], call("offset", options[["offset"]]))
  }
  for (name in names(options[["contrasts"]])) {
    data[[name]] <- as.factor(data[[name]])
    chosen <- options[["contrasts"]][[name]]
    stats::contrasts(data[[name]]) <- if (is.function(chosen)) chosen(levels(data[[name]])) else chosen
  }
  options <- with_family_of_glm(with_terms_of_coxph(options))
  if (inherits(formula, "formula") && identical(options[["response"]], "binary") && is_call_of(formula[[2]], "cbind")) {
    options$trials <- call("+", formula[[2]][[2]], call("(", formula[[2]][[3]]))
    formula[[2]] <- formula[[2]][[2]]
  }
  options[c("offset", "contrasts", "na.action")] <- NULL
  if (inherits(options[["start"]], "ngmepy")) options$start <- as_sent(options$start, with_rows = FALSE)
  if (inherits(options[["origin"]], "Date")) options$origin <- format(options$origin)
  for (name in setdiff(names(options), c("event_data", "start"))) {
    if (!is_plain(options[[name]])) {
      stop("ngme has no argument ", name, " that takes a ", class(options[[name]])[1], call. = FALSE)
    }
  }
  list(formula = formula, data = data, options = options)
}

# family = binomial or poisson, as glmer takes it.
with_family_of_glm <- function(options) {
  family <- options[["family"]]
  if (is.null(family)) {
    return(options)
  }
  if (!inherits(family, "family")) family <- match.fun(family)()
  response <- c(gaussian = "continuous", binomial = "binary", poisson = "poisson")[family$family]
  if (is.na(response)) stop("family can be gaussian, binomial or poisson; for others see response =", call. = FALSE)
  options$family <- NULL
  options$response <- unname(response)
  options$link <- family$link
  options
}

is_plain <- function(value) {
  if (is.list(value)) all(vapply(value, is_plain, logical(1))) else is.null(value) || is.language(value) || is.atomic(value)
}

# The object holds the saved fit's bytes, so that it outlasts the session.
fit_with <- function(formula, data, options, caller) {
  for (name in intersect(NAME_OPTIONS, names(options))) {
    options[name] <- list(for_each(options[[name]], function(code) {
      if (!is.language(code) || (is.name(code) && as.character(code) %in% names(options[["event_data"]]))) {
        return(if (is.name(code)) as.character(code) else code)
      }
      column <- if (is.name(code)) as.character(code) else utils::tail(make.unique(c(names(data), name)), 1)
      data[[column]] <<- column_from(code, name, data, caller)
      column
    }))
  }
  plan <- new_plan()
  factors <- unlist(lapply(as_list(formula), groups_in))
  levels <- vapply(factors, function(name) length(unique(data[[name]])), numeric(1))
  group <- c(options[["groups"]], factors[which.max(levels)])[1]
  place <- list(data = data, environment = caller, group = unname(group))
  text <- for_each(formula, formula_text, plan, place)
  for (name in intersect(c("noise_scale", "event", COLUMN_OPTIONS), names(options))) {
    options[name] <- list(for_each(options[[name]], option_text, name, plan, place, options[["event_data"]]))
  }
  if (!is.null(options[["subset"]])) { # as in lm, only after the terms have been computed
    chosen <- eval(options[["subset"]], data, caller)
    chosen <- if (is.logical(chosen)) which(chosen) else chosen
    data <- data[chosen, , drop = FALSE]
    plan$terms <- lapply(plan$terms, function(term) {
      if (!isTRUE(term$of_subjects)) term$ready <- lapply(term$ready, `[`, chosen)
      term
    })
    options[["subset"]] <- NULL
  }
  sent <- options
  sent$event_data <- subject_rows(options[["event_data"]], plan$terms)

  fit <- ask("fit", list(formula = text, rows = own_rows(data, plan$terms), options = sent), plan$terms)
  fit[c("data", "options", "r_terms")] <- list(data, options, plan$terms)
  if (!any(vapply(as_list(formula), is.character, logical(1)))) fit$r_formula <- for_each(formula, expanded, data)
  if (!is.null(fit$events)) warn_of_carried_terms(fit)
  structure(fit, class = "ngmepy")
}

column_from <- function(code, name, data, caller) {
  value <- eval(code, data, caller)
  if (!is_column(value, nrow(data))) {
    stop(name, " must be a column's name, or have one value for each row", call. = FALSE)
  }
  value
}

# The event's parts are looked up in its own table, if that has all of their columns.
option_text <- function(value, name, plan, place, subjects) {
  if (!is.language(value)) {
    return(value)
  }
  in_visits <- setdiff(intersect(all.vars(value), names(place$data)), names(subjects))
  of_subjects <- name %in% EVENT_OPTIONS && !is.null(subjects)
  if (of_subjects && (!is.data.frame(subjects) || length(in_visits))) {
    place$data <- if (is.data.frame(subjects)) joined(place$data, subjects, place$group) else place$data[0]
    of_subjects <- FALSE
  } else if (of_subjects) {
    place$data <- subjects
  }
  before <- length(plan$terms)
  text <- if (inherits(value, "formula")) formula_text(value, plan, place) else column_text(value, plan, place)
  for (i in setdiff(seq_along(plan$terms), seq_len(before))) plan$terms[[i]]$of_subjects <- of_subjects
  text
}

joined <- function(visits, subjects, group) {
  if (is.null(group) || !group %in% intersect(names(visits), names(subjects))) {
    return(visits)
  }
  added <- setdiff(names(subjects), names(visits))
  visits[added] <- subjects[match(visits[[group]], subjects[[group]]), added, drop = FALSE]
  visits
}

warn_of_carried_terms <- function(fit) {
  for (term in Filter(function(term) fit[["time"]] %in% all.vars(term$source), fit$r_terms)) {
    warning(term$text, " cannot be computed from one row alone, so between visits the hazard takes its value at the ",
            "last one", call. = FALSE)
  }
}

# The event's table, which may also be a file's path.
subject_rows <- function(subjects, terms) {
  if (is.data.frame(subjects)) own_rows(subjects, terms, of_subjects = TRUE) else subjects
}

# What a request needs of a fit.
as_sent <- function(object, with_rows = TRUE) {
  rows <- if (with_rows) own_rows(object$data, object$r_terms)
  subjects <- if (with_rows) subject_rows(object$options[["event_data"]], object$r_terms)
  reading <- lapply(c("event_table", "encoding", "decimal", "dayfirst"), function(name) object$options[[name]])
  if (isTRUE(object$options[["monthfirst"]])) reading[[4]] <- FALSE
  list(saved = object$saved, rows = rows, subjects = subjects, reading = reading)
}

terms_of_all <- function(fits) as.list(unlist(lapply(fits, function(fit) as.list(fit$r_terms)), recursive = FALSE))

on_fit <- function(object, command, arguments = list(), with_rows = TRUE) {
  ask(command, c(list(fit = as_sent(object, with_rows)), arguments), as.list(object$r_terms))
}
