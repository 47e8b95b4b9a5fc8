# A term in Python's spelling. That names its coefficients, and serves for a term that R cannot compute, as center(x).

RENAMED <- c(factor = "C", as.factor = "C", pmax = "np.maximum", pmin = "np.minimum", ifelse = "np.where")
SAME_IN_PYTHON <- c(
  "(", "+", "-", "*", "/", "^", "==", "!=", "<", "<=", ">", ">=", "&", "|", "I", "bs", "poly", "scale",
  "log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sin", "cos", "tanh", "floor"
)

function_of <- function(call) if (is.name(call[[1]])) as.character(call[[1]]) else one_line(call[[1]])

functions_in <- function(part) {
  if (is.call(part)) c(function_of(part), unlist(lapply(as.list(part)[-1], functions_in)))
}

has_python_spelling <- function(part) is.call(part) && all(functions_in(part) %in% c(names(RENAMED), SAME_IN_PYTHON))

translated <- function(part) {
  if (!is.call(part)) {
    return(if (isTRUE(part)) as.name("True") else if (isFALSE(part)) as.name("False") else part)
  }
  name <- function_of(part)
  arguments <- lapply(as.list(part)[-1], translated)
  if (name %in% c("&", "|")) { # in Python they bind more tightly than a comparison
    arguments <- lapply(arguments, function(argument) call("(", argument))
  }
  renamed <- c(RENAMED, `^` = "%power%")
  as.call(c(if (name %in% names(renamed)) as.name(renamed[[name]]) else part[[1]], arguments))
}

in_python <- function(part) gsub(" %power% ", "**", one_line(translated(part)), fixed = TRUE)

ONLY_IN_PYTHON <- "^(np\\..*|C|center|standardize|bs|cr|cs|cc|ceil|.*\\.(mean|median|std|min|max|fillna|isna|notna))$"

# Whether a term that R fails to compute may be meant for Python, whose own error then says more.
may_be_python <- function(part, data) {
  texts <- vapply(columns_in(part, data), is.character, logical(1))
  has_python_spelling(part) || any(grepl(ONLY_IN_PYTHON, functions_in(part))) || any(texts) ||
    any(c("True", "False", "np.pi") %in% all.vars(part)) || "{" %in% functions_in(part)
}

# Python codes these as R does, and refuses those of the survival package with advice.
is_left_to_python <- function(part) {
  named_contrasts <- is_call_of(part, "C") && length(part) == 3 && is.name(part[[2]]) &&
    one_line(part[[3]]) %in% paste0("contr.", c("treatment", "sum", "helmert", "poly", "SAS"))
  named_contrasts || is_call_of(part, c("Surv", "strata", "cluster", "frailty", "tt"))
}
