library(ngmepy)

fails_with <- function(call, words) grepl(words, tryCatch({ call; "" }, error = conditionMessage), fixed = TRUE)

# With fixed effects alone it is lm, whatever the spelling and the order of the levels.
chicks <- transform(as.data.frame(ChickWeight), Diet = factor(Diet, c(3, 1, 2, 4)), week = Time %/% 7)
terms <- log(weight) ~ I(Time^2 / 100) + Diet + factor(week) + pmax(Time, 10) + I(1 * (Time > 4 & Time < 9))
fit <- ngme(terms, chicks)
plain <- lm(terms, chicks)
stopifnot(
  all.equal(unname(coef(fit)[seq_along(coef(plain))]), unname(coef(plain)), tolerance = 1e-6),
  all.equal(AIC(fit), AIC(plain)),
  nobs(fit) == nobs(plain)
)

fit <- ngme(log(weight) ~ Time + (1 | Chick), ChickWeight, time = "Time", process = "irw", noise = "t",
            fixed = c(noise.nu = 4))
saveRDS(fit, path <- tempfile())
fit <- readRDS(path)
print(fit)
print(summary(fit, "robust"))
half <- qnorm(0.95) * sqrt(vcov(fit)["Time", "Time"])
stopifnot(
  coef(fit)[["noise.nu"]] == 4,
  all.equal(c(confint(fit, "Time", 0.9)), coef(fit)[["Time"]] + c(-half, half)),
  attr(logLik(fit), "se") > 0,
  identical(logLik(replace(fit, "llf", list(NULL))), logLik(fit))
)

again <- update(fit, start = fit, tolerance = 0.05, switch = FALSE)
stopifnot(max(again$parameters$mcse / again$parameters$se, na.rm = TRUE) <= 0.05, all.equal(coef(again), coef(fit), 0.01))

new <- data.frame(Chick = "new", Time = c(0, 4, 8, 12), weight = c(42, 60, 90, NA))
ahead <- predict(fit, new, kind = "forecast", target = "response", above = log(90))
stopifnot(nrow(ahead) == 4, ahead$probability[4] > 0.8, nrow(predict(fit)) == nrow(ChickWeight))
pdf(NULL)
plot(fit)
plot(fit, subject = 1)

ends <- aggregate(Time ~ Chick, chicks, max)
ends <- data.frame(Chick = ends$Chick, end = ends$Time + 1, died = ends$Time < 21)
joint <- ngme(log(weight) ~ Time + (Time | Chick), chicks, event = died ~ 1, end = "end", event_data = ends)
risk <- predict(joint, new, horizon = 7)$probability
stopifnot(length(residuals(joint)) == nrow(chicks), coef(joint)[["event.value"]] < 0, risk > 0, risk < 1)

stopifnot(
  fails_with(ngme(wieght ~ Time, chicks), "did you mean 'weight'"),
  fails_with(ngme(weight ~ Time, chicks, noize = "t"), "--noize"),
  grepl("not converged", tryCatch(
    ngme(weight ~ Time + (1 | Chick), chicks, noise = "nig", max_sweeps = 10),
    warning = conditionMessage
  ))
)
