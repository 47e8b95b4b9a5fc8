# Running the ngme command, whose JSON is described in the manual's page on the command line.

BAD_INPUT <- 2
NOT_CONVERGED <- 3

find_command <- function() {
  command <- Sys.which(getOption("ngme.command", "ngme"))
  if (!nzchar(command)) {
    stop(
      "cannot find the ngme command. Install the Python package ngme, and put the command on the PATH, ",
      "or give its path with options(ngme.command = ...)",
      call. = FALSE
    )
  }
  command
}

# list(max_step = 0.5, reml = TRUE, fixed = c(noise.nu = 4)) is --max-step=0.5 --reml --fixed=noise.nu=4.
as_flags <- function(options) {
  if (length(options) && (is.null(names(options)) || !all(nzchar(names(options))))) {
    stop("every further argument needs a name", call. = FALSE)
  }
  flags <- Map(function(name, value) {
    flag <- paste0("--", gsub("_", "-", name))
    if (is.null(value) || isFALSE(value)) {
      return(NULL)
    }
    if (isTRUE(value)) {
      return(flag)
    }
    text <- if (inherits(value, "formula")) formula_text(value) else as.character(unlist(value))
    paste0(flag, "=", if (is.null(names(value))) text else paste0(names(value), "=", text))
  }, names(options), options)
  unlist(flags, use.names = FALSE)
}

run <- function(command, arguments, options = list()) {
  messages <- tempfile()
  on.exit(unlink(messages))
  words <- shQuote(c(command, as_flags(options), "--json", "--", arguments))
  text <- suppressWarnings(system2(find_command(), words, stdout = TRUE, stderr = messages))
  status <- if (is.null(attr(text, "status"))) 0 else attr(text, "status")
  said <- readLines(messages, warn = FALSE)
  for (line in grep("^warning: ", said, value = TRUE)) warning(sub("^warning: ", "", line), call. = FALSE)
  if (!length(text) || !status %in% c(0, BAD_INPUT, NOT_CONVERGED)) {
    stop(paste(c(sprintf("ngme ended with the code %d", status), said[nzchar(said)]), collapse = "\n"), call. = FALSE)
  }
  result <- jsonlite::fromJSON(text)
  if (status == BAD_INPUT) stop(result$message, call. = FALSE)
  result
}

# Calls use(path) while the path holds a data frame, with its factors' levels and its dates, or else these bytes.
with_file <- function(content, use) {
  path <- tempfile(fileext = if (is.raw(content)) ".ngme" else ".rds")
  on.exit(unlink(path))
  if (is.raw(content)) writeBin(content, path) else saveRDS(plain_frame(content), path, compress = FALSE, version = 2)
  use(path)
}

plain_frame <- function(data) {
  if (!is.data.frame(data)) stop("the data must be a data frame", call. = FALSE)
  data <- as.data.frame(data)
  rownames(data) <- NULL
  data[vapply(data, function(column) is.atomic(column) && is.null(dim(column)), logical(1))]
}
