# One request to the ngme command. The exchange is described in the Python package's cli/r/link.py.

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

# The file appears whole, as the command may be waiting for it.
send <- function(content, folder, name) {
  unfinished <- file.path(folder, "unfinished")
  saveRDS(content, unfinished, compress = FALSE, version = 2)
  file.rename(unfinished, file.path(folder, name))
}

# `terms` are those that R evaluates whenever the command asks. A fit's bytes come back as the result's `saved`.
ask <- function(command, arguments, terms = list()) {
  folder <- tempfile("ngme")
  dir.create(folder)
  on.exit(unlink(folder, recursive = TRUE))
  described <- lapply(terms, function(term) {
    c(term[c("text", "spelling", "logical", "offset")], list(columns = as.list(names(term$prototypes))))
  })
  send(list(command = command, arguments = arguments, terms = described), folder, "request.rds")
  serve(folder, terms)

  if (!file.exists(file.path(folder, "answer.json"))) {
    said <- readLines(file.path(folder, "stderr.txt"), warn = FALSE)
    advice <- "The R package and the Python package must be of one release."
    stop(paste(c("ngme gave no answer.", said[nzchar(said)], advice), collapse = "\n"), call. = FALSE)
  }
  answer <- jsonlite::read_json(file.path(folder, "answer.json"), simplifyVector = TRUE)
  for (message in answer$warnings) warning(message, call. = FALSE)
  if (!is.null(answer$error)) stop(answer$error, call. = FALSE)
  if (command == "fit") {
    saved <- file.path(folder, "fit.ngme")
    answer$result$saved <- readBin(saved, "raw", file.size(saved))
  }
  answer$result
}

serve <- function(folder, terms) {
  line <- paste(shQuote(find_command()), "r", shQuote(folder), "2>", shQuote(file.path(folder, "stderr.txt")))
  if (.Platform$OS.type == "windows") line <- paste0('"', line, '"') # cmd.exe takes off one pair
  signals <- pipe(line, "rb")
  on.exit(close(signals))
  while (length(byte <- readBin(signals, "raw"))) {
    if (byte == charToRaw("?")) {
      reply <- tryCatch(reply_to_question(folder, terms), error = function(error) list(error = conditionMessage(error)))
      send(reply, folder, "reply.rds")
    }
  }
}

reply_to_question <- function(folder, terms) {
  question <- jsonlite::read_json(file.path(folder, "question.json"))
  term <- terms[[question$term]]
  numbers <- readBin(file.path(folder, "question.bin"), "double", question$rows * length(term$prototypes))
  numbers <- matrix(numbers, question$rows)
  numbers[is.nan(numbers)] <- NA
  columns <- lapply(seq_along(term$prototypes), function(i) {
    values <- if (question$factors[[i]]) as.character(question$levels[[i]])[numbers[, i]] else numbers[, i]
    restored(values, term$prototypes[[i]], question$clock)
  })
  as_reply(suppressWarnings(eval(term$call, stats::setNames(columns, names(term$prototypes)), term$environment)), term)
}

SECONDS_A_YEAR <- 365.25 * 86400

# A column in the type that it had. The command counts dates and durations in years, and dates from its `clock`.
restored <- function(values, prototype, clock) {
  if (is.factor(prototype)) {
    values <- as.character(values)
    return(factor(values, union(levels(prototype), values[!is.na(values)]), ordered = is.ordered(prototype)))
  }
  if (is.character(prototype)) {
    return(as.character(values))
  }
  if (is.integer(prototype) && !is.object(prototype) && all(values %% 1 == 0 & abs(values) < 2^31, na.rm = TRUE)) {
    return(as.integer(values)) # as a double, 100000 would be spelt 1e+05
  }
  if (!inherits(prototype, c("Date", "POSIXct", "difftime"))) {
    return(if (is.logical(prototype)) values != 0 else values)
  }
  seconds <- round(values * SECONDS_A_YEAR, 5)
  if (inherits(prototype, "difftime")) {
    return(`units<-`(as.difftime(seconds, units = "secs"), units(prototype)))
  }
  days <- if (is.null(clock)) NA else as.numeric(as.Date(clock))
  if (inherits(prototype, "Date")) {
    return(.Date(days + seconds / 86400))
  }
  .POSIXct(86400 * days + seconds, attr(prototype, "tzone"))
}

named_columns <- function(matrix) {
  columns <- lapply(seq_len(ncol(matrix)), function(j) as.double(matrix[, j]))
  stats::setNames(columns, if (is.null(colnames(matrix))) seq_along(columns) else colnames(matrix))
}

as_reply <- function(value, term) {
  if (is.matrix(value)) {
    return(list(value = if (ncol(value) > 1 || !is.null(colnames(value))) named_columns(value) else as.double(value)))
  }
  if (!is.null(term$contrasts)) {
    value <- factor(value, union(rownames(term$contrasts), levels(value)))
    return(list(value = value, contrasts = named_columns(term$contrasts)))
  }
  if (term$as_factor) value <- factor(value, c(FALSE, TRUE))
  if (is.character(value)) value <- factor(value)
  list(value = if (inherits(value, "POSIXlt")) as.POSIXct(value) else value)
}
