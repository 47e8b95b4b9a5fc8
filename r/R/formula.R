# From R's spelling of a formula to that of ngme, whose code inside terms is Python.

FUNCTIONS <- c(factor = "C", as.factor = "C", pmax = "np.maximum", pmin = "np.minimum", ifelse = "np.where")
TERM_OPERATORS <- c("~", "+", "-", "*", ":", "/", "^", "(", "|")

translated <- function(part, in_code = FALSE) {
  if (!is.call(part)) {
    return(if (is.logical(part)) as.name(if (part) "True" else "False") else part)
  }
  name <- deparse(part[[1]])[1]
  inner <- in_code || !name %in% TERM_OPERATORS
  arguments <- lapply(as.list(part)[-1], translated, in_code = inner)
  if (in_code && name %in% c("&", "|")) { # in Python they bind more tightly than a comparison
    arguments <- lapply(arguments, function(argument) call("(", argument))
  }
  if (in_code && name == "^") name <- "%power%"
  if (name %in% names(FUNCTIONS)) name <- FUNCTIONS[[name]]
  as.call(c(as.name(name), arguments))
}

formula_text <- function(formula) {
  if (is.character(formula)) {
    return(formula)
  }
  lines <- deparse(translated(formula), width.cutoff = 500, backtick = TRUE)
  gsub(" %power% ", "**", paste(trimws(lines), collapse = " "), fixed = TRUE)
}
