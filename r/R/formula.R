# From R's formulas to ngme's. The operators between terms carry over, and each term that needs computing is left to R:
# the text has .term1. in the place of the first. A `plan` is an environment with the `terms` so far.

TERM_OPERATORS <- c("+", "-", "*", ":", "/", "^", "(", "|", "||")

new_plan <- function() list2env(list(terms = list()))

is_call_of <- function(part, names) is.call(part) && is.name(part[[1]]) && as.character(part[[1]]) %in% names

one_line <- function(code) paste(trimws(deparse(code, width.cutoff = 500, backtick = TRUE)), collapse = " ")

# Text that R cannot read as a formula is one in ngme's own spelling.
as_formula <- function(formula, environment) {
  if (!is.character(formula) || length(formula) != 1) {
    return(formula)
  }
  code <- tryCatch(str2lang(formula), error = function(error) NULL)
  if (is_call_of(code, "~")) stats::as.formula(code, environment) else formula
}

# A dot and %in% are written out.
expanded <- function(formula, data) {
  if (!any(c(".", "%in%") %in% all.names(formula))) {
    return(formula)
  }
  stats::formula(stats::terms(formula, data = data, simplify = TRUE))
}

# Those in which a logical is a factor of two levels, and not the same as a column of 0 and 1.
fully_coded <- function(formula) {
  terms <- tryCatch(stats::terms(formula), error = function(error) NULL)
  codes <- attr(terms, "factors")
  if (length(codes)) rownames(codes)[apply(codes == 2, 1, any) | !attr(terms, "intercept")]
}

# `place` has the `data` and the `environment` in which to look names up, and the `group` column, if it is known.
formula_text <- function(formula, plan, place) {
  if (is.character(formula)) {
    return(formula)
  }
  if (!inherits(formula, "formula")) stop("a formula must look like y ~ x + (1 | id)", call. = FALSE)
  if (!is.null(environment(formula))) place$environment <- environment(formula)
  formula <- expanded(formula, place$data)
  left <- if (length(formula) == 3) paste0(column_text(formula[[2]], plan, place), " ")
  place$fully_coded <- fully_coded(formula)
  paste0(left, "~ ", terms_text(formula[[length(formula)]], plan, place))
}

terms_text <- function(part, plan, place) {
  if (is.numeric(part)) {
    return(one_line(part))
  }
  if (!is_call_of(part, TERM_OPERATORS)) {
    return(term_text(part, plan, place))
  }
  operator <- as.character(part[[1]])
  if (operator %in% c("|", "||")) place$fully_coded <- fully_coded(stats::as.formula(call("~", part[[2]])))
  first <- terms_text(part[[2]], plan, place)
  if (length(part) == 2) {
    return(if (operator == "(") paste0("(", first, ")") else paste0(operator, first))
  }
  if (operator == "^" && !is_call_of(part[[2]], TERM_OPERATORS)) {
    warning(one_line(part), " means just ", one_line(part[[2]]), "; for a power write I(...)", call. = FALSE)
    return(first)
  }
  second <- if (operator %in% c("|", "||")) one_line(part[[3]]) else terms_text(part[[3]], plan, place)
  paste(first, operator, second, sep = if (operator %in% c(":", "^")) "" else " ")
}

# For what is one column and no sum of terms, such as a left side or the weights.
column_text <- function(part, plan, place) {
  is_arithmetic <- is_call_of(part, c(TERM_OPERATORS, "==", "!=", "<", "<=", ">", ">=", "&", "!"))
  term_text(if (is_arithmetic) call("I", part) else part, plan, place)
}

term_text <- function(part, plan, place) {
  term <- r_term(part, place)
  if (is.null(term)) {
    return(in_python(part))
  }
  same <- Position(function(other) identical(other[c("text", "as_factor")], term[c("text", "as_factor")]), plan$terms)
  if (is.na(same)) {
    plan$terms <- c(plan$terms, list(term))
    same <- length(plan$terms)
  }
  paste0(".term", same, ".")
}

# The columns after the bars.
groups_in <- function(part) {
  if (is_call_of(part, c("|", "||"))) {
    return(all.vars(part[[3]]))
  }
  if (is_call_of(part, c("~", "+", "-", "("))) unlist(lapply(as.list(part)[-1], groups_in))
}

without_bars <- function(part) {
  if (is_call_of(part, "(") && is_call_of(part[[2]], c("|", "||"))) {
    return(1)
  }
  if (is_call_of(part, c("~", "+", "-"))) part[-1] <- lapply(as.list(part)[-1], without_bars)
  part
}
