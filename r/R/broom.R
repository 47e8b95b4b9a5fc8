# broom's tables, with the columns that broom.mixed gives for lme4.

as_tibble <- function(table) {
  rownames(table) <- NULL
  if (requireNamespace("tibble", quietly = TRUE)) tibble::as_tibble(table) else table
}

tidy.ngmepy <- function(x, effects = c("fixed", "ran_pars", "event"), conf.int = FALSE, conf.level = 0.95,
                        errors = x$errors, exponentiate = FALSE, ...) {
  effects <- match.arg(effects, several.ok = TRUE)
  found <- summary(x, errors, conf.level)$coefficients
  term <- rownames(found)
  is_hazard <- Reduce(`|`, lapply(paste0(c("event", x$causes$name), "."), startsWith, x = term))
  effect <- ifelse(is_hazard, "event", "ran_pars")
  fixed <- seq_along(fixed_names(x))
  term[fixed] <- fixed_names(x)
  effect[fixed] <- "offset"
  effect[fixed_places(x)] <- "fixed"
  statistic <- ifelse(is.na(found$pvalue), NA, found$estimate / found$se)
  table <- data.frame(effect, term, estimate = found$estimate, std.error = found$se, statistic)
  table$df <- found[["df"]]
  table$p.value <- found$pvalue
  if (conf.int) table[c("conf.low", "conf.high")] <- found[c("lower", "upper")]
  if (exponentiate) { # the coefficients, as for a log or a hazard, and not the parameters of variation or the shape
    rows <- effect != "ran_pars" & !(is_hazard & grepl("\\.shape(\\[.*)?$", term))
    columns <- intersect(c("estimate", "conf.low", "conf.high"), names(table))
    table[rows, columns] <- exp(table[rows, columns])
    table$std.error[rows] <- table$std.error[rows] * table$estimate[rows]
  }
  as_tibble(table[effect %in% effects, ])
}

glance.ngmepy <- function(x, ...) {
  likelihood <- logLik(x)
  as_tibble(data.frame(
    nobs = x$nobs, nsubjects = x$nsubjects, sigma = t(sigma(x)), logLik = as.numeric(likelihood),
    AIC = stats::AIC(likelihood), BIC = stats::BIC(likelihood), df.residual = x$nobs - x$df, converged = x$converged
  ))
}
