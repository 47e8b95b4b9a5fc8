# The terms that R evaluates. Most are a `call` on columns, which the command asks for at whatever values it needs, also
# between visits. One that cannot be computed row by row from plain columns is made a column first, from its `source`.

# NULL for a plain column, which the command reads itself, and for a term in Python's spelling.
r_term <- function(part, place) {
  data <- place$data
  if (is_left_to_python(part)) {
    return(NULL)
  }
  value <- tryCatch(eval(part, data, place$environment), error = identity)
  if (inherits(value, "error") || !is_column(value, nrow(data))) {
    if (is.name(part) || may_be_python(part, data)) {
      return(NULL)
    }
    reason <- if (inherits(value, "error")) conditionMessage(value) else "it does not give one value for each row"
    stop("cannot compute ", one_line(part), ": ", reason, call. = FALSE)
  }
  check_levels(part, place)
  as_factor <- is.logical(value) && one_line(part) %in% place$fully_coded
  contrasts <- contrasts_of(value)
  is_plain_column <- is.name(part) && as.character(part) %in% names(plain_frame(data))
  if ((is_plain_column && !as_factor && is.null(contrasts)) || counts_dates_in_years(part, data)) {
    return(NULL)
  }

  if (inherits(value, "difftime") && any(vapply(columns_in(part, data), inherits, logical(1), "difftime"))) {
    warning(one_line(part), " is a difftime, so it counts in years. To count in ", units(value), ", put ",
            "as.numeric(...) around it", call. = FALSE)
  }

  term <- list(
    text = if (is.name(part)) as.character(part) else one_line(part),
    spelling = if (has_python_spelling(part)) in_python(part),
    logical = is.logical(value) && !as_factor,
    offset = is_call_of(part, "offset"),
    as_factor = as_factor,
    contrasts = contrasts,
    environment = kept(functions_in(part), place$environment)
  )
  call <- for_new_rows(part, value, place)
  inputs <- columns_in(call, data)
  by_row <- length(inputs) > 0 && holds_on_pieces(call, value, inputs, row_pieces(inputs), place$environment)
  if (by_row && all(vapply(inputs, survives_the_trip, logical(1))) && !any(grepl("`", names(inputs)))) {
    return(c(term, list(call = call, prototypes = lapply(inputs, `[`, 0))))
  }
  pieces <- subject_pieces(data[intersect(place$group, names(data))])
  can_tell <- length(inputs) > 0 && length(pieces) > 0
  by_subject <- by_row || (can_tell && holds_on_pieces(call, value, data, pieces, place$environment))
  c(term, as_ready_columns(value, term$text), list(source = call, for_new_rows = by_subject || is.name(part)))
}

# A factor is not compared in silence with a value that it cannot take, such as its code.
check_levels <- function(part, place) {
  if (!is.call(part) || is_call_of(part, c("function", "~"))) {
    return()
  }
  for (i in seq_along(part)[-1]) if (is.call(part[[i]])) check_levels(part[[i]], place)
  if (!is_call_of(part, c("==", "!=", "%in%", "is.element"))) {
    return()
  }
  sides <- lapply(as.list(part)[2:3], function(side) {
    tryCatch(suppressWarnings(eval(side, place$data, place$environment)), error = function(error) NULL)
  })
  column <- which(lengths(sides) == nrow(place$data))
  if (length(column) == 1 && (is.factor(sides[[column]]) || is.character(sides[[column]]))) {
    check_values(sides[[3 - column]], levels(as.factor(sides[[column]])), one_line(part[[column + 1]]))
  }
}

check_values <- function(values, levels, name) {
  absent <- if (is.atomic(values) && !is.object(values)) values[!is.na(values) & !values %in% levels]
  if (!length(absent)) {
    return()
  }
  shown <- paste(encodeString(utils::head(levels, 20), quote = "'"), collapse = ", ")
  problem <- paste0(name, " is compared with ", one_line(absent[[1]]), ", but its levels are ", shown)
  if (!is.character(absent) && anyNA(suppressWarnings(as.numeric(levels)))) {
    stop(problem, ". Compare it with one of those, in quotes, and not with its code", call. = FALSE)
  }
  meant <- levels[tolower(levels) %in% tolower(trimws(absent))]
  if (length(meant)) stop(problem, "; did you mean '", meant[1], "'?", call. = FALSE)
  warning(problem, ", so no row has that value", call. = FALSE)
}

columns_in <- function(part, data) data[intersect(all.vars(part), names(data))]

# An environment with what these names mean now, and what the user's functions among them use. So a later change to
# one does not change the fit, and a saved fit has them.
kept <- function(names, environment, seen = list()) {
  copy <- new.env(parent = environment)
  for (name in unique(names)) {
    for (value in list(get0(name, environment, mode = "function"), if (length(seen)) get0(name, environment))) {
      is_users <- is.function(value) && !is.primitive(value) && !isNamespace(topenv(environment(value)))
      if (is_users && !any(vapply(seen, identical, logical(1), value))) {
        used <- setdiff(all.names(body(value)), names(formals(value)))
        environment(value) <- kept(used, environment(value), c(seen, value))
      }
      if (!is.null(value) && !identical(value, get0(name, baseenv()))) assign(name, value, copy)
    }
  }
  copy
}

is_column <- function(value, rows) {
  (is.atomic(value) || inherits(value, "POSIXlt")) && NROW(value) == rows && length(dim(value)) <= 2
}

# Those that the user has chosen for a factor. By default every factor has treatment contrasts, also an ordered one.
contrasts_of <- function(value) {
  if (is.character(value) && is.null(dim(value))) value <- factor(value)
  if (!is.factor(value) || nlevels(value) < 2) {
    return(NULL)
  }
  chosen <- attr(value, "contrasts")
  if (is.null(chosen)) chosen <- getOption("contrasts")[[1]]
  if (identical(chosen, "contr.treatment")) {
    return(NULL)
  }
  if (!all(levels(value) %in% value)) value <- droplevels(value)
  stats::contrasts(value)
}

# ngme's own arithmetic on dates is in years, where R's is in days or seconds.
counts_dates_in_years <- function(part, data) {
  dated <- vapply(columns_in(part, data), inherits, logical(1), c("Date", "POSIXct"))
  has_number <- function(part) {
    if (is.call(part)) any(vapply(as.list(part)[-1], has_number, logical(1))) else is.numeric(part)
  }
  if (!(any(dated) && has_python_spelling(part) && has_number(part))) {
    return(FALSE)
  }
  if (!is_call_of(part, c("bs", "poly"))) {
    warning("in ", one_line(part), ", dates and their differences count in years. For R's own unit, put ",
            "as.numeric(...) around them", call. = FALSE)
  }
  TRUE
}

# The same call, with all that it learns from the fit's rows and from its environment written into it.
for_new_rows <- function(part, value, place) {
  frozen <- tryCatch(suppressWarnings(freeze(part, place, outermost = TRUE)), error = function(error) part)
  again <- tryCatch(suppressWarnings(eval(frozen, place$data, place$environment)), error = function(error) NULL)
  if (same_values(again, value)) frozen else part
}

freeze <- function(part, place, outermost = FALSE) {
  is_variable <- is.name(part) && nzchar(as.character(part)) && !as.character(part) %in% names(place$data)
  if (!(is_variable || is.call(part)) || is_call_of(part, c("function", "~", "::"))) {
    return(part)
  }
  value <- tryCatch(eval(part, place$data, place$environment), error = function(error) NULL)
  if (is.atomic(value) && !is.null(value) && NROW(value) != nrow(place$data)) { # a constant, or such as mean(x)
    return(value)
  }
  if (is_variable || is_call_of(part, c("$", "@"))) {
    return(part)
  }
  for (i in seq_along(part)[-1]) part[i] <- list(freeze(part[[i]], place))
  if (is_call_of(part, c("factor", "as.factor", "ordered")) && !(outermost && length(part) == 2)) {
    part[[1]] <- if (is_call_of(part, "ordered")) quote(ordered) else quote(factor)
    given <- match.call(factor, part)
    if (is.null(given$levels)) part$levels <- sort(unique(eval(given$x, place$data, place$environment)))
  }
  if (is.null(value)) part else stats::makepredictcall(value, part)
}

same_values <- function(one, other) {
  plain <- function(value) {
    if (inherits(value, "difftime")) value <- as.numeric(value, units = "secs")
    if (inherits(value, "POSIXlt")) value <- as.POSIXct(value)
    if (is.factor(value)) as.character(value) else as.vector(unclass(value))
  }
  both_blank <- length(one) == length(other) && all(is.na(one)) && all(is.na(other)) # whatever the type of each NA
  both_blank || isTRUE(all.equal(plain(one), plain(other), tolerance = 1e-10))
}

rows_of <- function(value, rows) if (is.null(dim(value))) value[rows] else value[rows, , drop = FALSE]

# Parts of the rows that differ as much as can be: the thirds of each column, out of their order, and its extremes alone.
row_pieces <- function(inputs) {
  thirds <- lapply(inputs, function(column) {
    order <- order(if (is.null(dim(column))) column else column[, 1], decreasing = TRUE)
    c(split(order, ceiling(3 * seq_along(order) / length(order))), order[1], order[length(order)])
  })
  unlist(thirds, recursive = FALSE, use.names = FALSE)
}

SUBJECTS_TRIED <- 20 # each alone

subject_pieces <- function(group) {
  if (length(group)) {
    rows <- unname(split(seq_len(nrow(group)), match(group[[1]], unique(group[[1]]))))
    c(rows[unique(round(seq(1, length(rows), length.out = SUBJECTS_TRIED)))], list(unlist(rows[c(TRUE, FALSE)])))
  }
}

holds_on_pieces <- function(call, value, data, pieces, environment) {
  all(vapply(pieces, function(rows) {
    apart <- tryCatch(suppressWarnings(eval(call, rows_of(data, rows), environment)), error = function(error) NULL)
    needs_two_rows <- is.null(apart) && length(rows) == 1
    needs_two_rows || same_values(apart, rows_of(value, rows))
  }, logical(1)))
}

# Whether the command gives a column back as it was. It trims text, and takes empty text as missing.
survives_the_trip <- function(column) {
  if (is.character(column)) {
    distinct <- unique(column[!is.na(column)])
    return(is.null(dim(column)) && all(nzchar(distinct) & distinct == trimws(distinct)))
  }
  known <- c("numeric", "integer", "logical", "factor", "ordered", "Date", "POSIXct", "POSIXt", "difftime", "AsIs")
  all(class(column) %in% known) && is.null(dim(column)) && !anyNA(levels(column))
}

ready_columns <- function(value, text) {
  text <- gsub("`", "'", text)
  if (is.matrix(value)) {
    columns <- named_columns(value)
    return(stats::setNames(columns, paste0(text, "[", seq_along(columns), "]")))
  }
  if (inherits(value, "POSIXlt")) value <- as.POSIXct(value)
  stats::setNames(list(if (is.character(value)) factor(value) else value), text)
}

as_ready_columns <- function(value, text) {
  columns <- ready_columns(value, text)
  inputs <- lapply(names(columns), as.name)
  call <- inputs[[1]]
  if (is.matrix(value)) call <- as.call(c(quote(cbind), stats::setNames(inputs, colnames(value)), deparse.level = 0))
  list(call = call, prototypes = lapply(columns, `[`, 0), ready = columns)
}

plain_frame <- function(data) {
  if (!is.data.frame(data)) stop("the data must be a data frame", call. = FALSE)
  data <- as.data.frame(data)
  rownames(data) <- NULL
  for (i in which(vapply(data, inherits, logical(1), "POSIXlt"))) data[[i]] <- as.POSIXct(data[[i]])
  plain <- vapply(data, function(column) is.atomic(column) && is.null(dim(column)), logical(1))
  stats::setNames(data[plain], names(data)[plain])
}

# The rows of the fit, or of its event's table, as the command gets them.
own_rows <- function(data, terms, of_subjects = FALSE) {
  rows <- plain_frame(data)
  for (term in Filter(function(term) isTRUE(term$of_subjects) == of_subjects, terms)) {
    rows[names(term$ready)] <- term$ready
  }
  rows
}

# A term that cannot be had for these rows is left out, since the request may not need it. "problems" says why.
new_rows <- function(data, terms) {
  rows <- plain_frame(data)
  problems <- character()
  for (term in Filter(function(term) !is.null(term$source), terms)) {
    value <- if (term$for_new_rows) tryCatch(eval(term$source, data, term$environment), error = function(error) NULL)
    if (!is.null(value) && is_column(value, nrow(rows))) {
      rows[names(term$ready)] <- ready_columns(value, term$text)
    } else {
      problems[[names(term$ready)[1]]] <- paste0(
        term$text, " cannot be computed for new rows, as it depends on the fit's other rows or on what these lack. ",
        "Make it a column of the data first"
      )
    }
  }
  structure(rows, problems = problems)
}
