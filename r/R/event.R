# Events as coxph's users write them, and the scores of their risks.

# Surv(...) on the left of each cause's formula, and strata(...) on its right, become options.
with_terms_of_coxph <- function(options) {
  causes <- as_list(options[["event"]])
  for (i in seq_along(causes)) {
    event <- causes[[i]]
    if (!inherits(event, "formula") || length(event) != 3) next
    if (is_call_of(event[[2]], "Surv") && length(event[[2]]) %in% 3:4) {
      times <- as.list(event[[2]])[-1]
      options <- with_follow_up(options, utils::head(times, -1), must_agree = i > 1)
      event[[2]] <- times[[length(times)]]
    }
    strata <- strata_in(event[[3]])
    if (length(strata)) {
      event[[3]] <- without_strata(event[[3]])
      column <- if (length(strata) == 1) strata[[1]] else as.call(c(quote(interaction), strata, drop = TRUE))
      if (is.null(names(causes))) options$strata <- column else options$strata[names(causes)[i]] <- list(column)
    }
    causes[[i]] <- event
  }
  if (!is.null(options[["event"]])) options$event <- if (is.list(options$event)) causes else causes[[1]]
  options
}

# `times` are the end, or the entry and the end.
with_follow_up <- function(options, times, must_agree) {
  names(times) <- utils::tail(c("entry", "end"), length(times))
  for (name in names(times)) {
    if (must_agree && !is.null(options[[name]]) && !identical(options[[name]], times[[name]])) {
      stop("the causes share one follow-up, so each Surv(...) needs the same times", call. = FALSE)
    }
    options[[name]] <- times[[name]]
  }
  options
}

strata_in <- function(part) {
  if (is_call_of(part, "strata")) {
    return(as.list(part)[-1])
  }
  if (is_call_of(part, "+")) do.call(c, lapply(as.list(part)[-1], strata_in))
}

without_strata <- function(part) {
  if (is_call_of(part, "strata")) {
    return(1)
  }
  if (is_call_of(part, "+")) part[-1] <- lapply(as.list(part)[-1], without_strata)
  part
}

score_event <- function(object, newdata = NULL, horizon, at = NULL, cause = NULL, versus = NULL, folds = 5,
                        event_data = NULL, seed = 0) {
  fits <- c(list(object), if (!is.null(versus)) list(versus))
  if (!all(vapply(fits, inherits, logical(1), "ngmepy"))) stop("score_event takes fits by ngme", call. = FALSE)
  terms <- terms_of_all(fits)
  is_own <- is.null(newdata)
  options <- list(horizon = unname(horizon), at = unname(at), folds = if (is_own) folds, cause = cause, seed = seed)
  if (!is.null(event_data)) options$event_data <- new_rows(event_data, terms)
  rows <- if (!is_own) new_rows(newdata, terms)
  found <- ask("score_event", list(fits = lapply(fits, as_sent, with_rows = is_own), rows = rows, options = options), terms)
  data.frame(lapply(found, as.numeric))
}
