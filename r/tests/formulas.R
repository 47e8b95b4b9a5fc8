# Whatever lm takes gives lm's fit, and the same values when some of its rows come as new ones.
library(ngmepy)
library(splines)

fails_with <- function(call, words) grepl(words, tryCatch({ call; "" }, condition = conditionMessage), fixed = TRUE)

chicks <- transform(as.data.frame(ChickWeight), Diet = factor(Diet, c(3, 1, 2, 4)), week = Time %/% 7)
chicks$Chick <- as.integer(as.character(chicks$Chick))
chicks$both <- cbind(root = sqrt(chicks$Time), cube = chicks$Time^3 / 1000)
chicks$z <- scale(chicks$Chick)
chicks$remark <- ifelse(chicks$Chick %% 3 == 0, "<", "")
chicks$moved <- ifelse(chicks$Chick %% 2 == 0, NA, chicks$Chick / 3)
chicks$when <- as.POSIXct("2020-03-01 00:30", tz = "Europe/Berlin") + 86400 * chicks$Time
chicks$coded <- chicks$Diet
contrasts(chicks$coded) <- contr.sum(4)
chicks[["weight - Time"]] <- chicks$Chick %% 7
cutoff <- 9
hinge <- function(x, at) (x - at) * (x > at)
new <- chicks[c(5, 300, 400, 570), ]

formulas <- list(
  log(weight) ~ ns(Time, 3) * coded + z + offset(Time / 50),
  weight ~ poly(Time, 2) + relevel(factor(week), "2") + I(!(Time > 2)) + hinge(Time, cutoff) + `weight - Time`,
  sqrt(weight) ~ both + cut(Time, c(-1, 5, 15, 30)) + I(remark == "") + I(Diet %in% 1:2):Time,
  weight ~ ifelse(is.na(moved) | Time < moved, 0, Time - moved) + ifelse(Time > 0, Time, NA) + ave(Time, Chick),
  weight ~ 0 + I(when >= "2020-03-05") + week %in% Diet + factor(Diet, labels = letters[1:4]):Time
)
for (formula in formulas) {
  fit <- ngme(formula, chicks, groups = "Chick")
  plain <- lm(formula, chicks)
  stopifnot(all.equal(AIC(fit), AIC(plain)), all.equal(fitted(fit), fitted(plain)))
  rows <- chicks[chicks$Chick %in% c(1, 30), ]
  stopifnot(all.equal(predict(fit, rows)$mean, unname(fitted(plain)[rownames(rows)])))
}
fit <- ngme(formulas[[1]], chicks)
stopifnot(all.equal(fixef(fit), coef(lm(formulas[[1]], chicks))))

# A summary keeps its value from the fit, and what depends on the other rows in another way is refused.
fit <- ngme(weight ~ I((Time - mean(Time))^2) + I(scale(Time)^3), chicks)
stopifnot(all.equal(predict(fit, new)$mean, predict(fit)[rownames(new), "mean"]))
fit <- ngme(weight ~ rank(Time), chicks)
stopifnot(all.equal(AIC(fit), AIC(lm(weight ~ rank(Time), chicks))), fails_with(predict(fit, new), "other rows"))

# A dot, an aliased column, and arguments that are columns or vectors.
few <- transform(chicks[c("weight", "Time", "Diet")], twice = 2 * Time)
stopifnot(fails_with(ngme(weight ~ ., few), "twice, so it is held at 0"))
fit <- suppressWarnings(ngme(weight ~ ., few, weights = 1 / (1 + Time), subset = Diet != 4))
stopifnot(all.equal(AIC(fit), AIC(lm(weight ~ ., few, weights = 1 / (1 + Time), subset = Diet != 4))))
outside <- 1 + chicks$week
fit <- ngme(weight ~ Time, chicks, weights = outside, max_sweeps = 100000, fixed = c(Time = 8 + 1e-12))
stopifnot(coef(fit)[["Time"]] == 8 + 1e-12)
stopifnot(all.equal(fixef(fit)[1], coef(lm(weight - 8 * Time ~ 1, chicks, weights = outside))))
stopifnot(
  identical(round(predict(fit, new, "population", below = c(0, 0, 1e4, 0))$probability), c(0, 0, 1, 0)),
  fails_with(ngme(weight ~ Time, chicks, noise = c("t", "nig")), "noise takes one value"),
  fails_with(predict(fit, new, belwo = 1), "did you mean 'below'")
)

# Python's spellings keep working, and coefficients keep their names.
fit <- ngme(log(weight) ~ I(Time^2) + center(Time) + C(Diet, Treatment("2")) + factor(week):pmax(Time, 3), chicks)
stopifnot(c("I(Time ** 2)", "center(Time)", "C(week)[1]:np.maximum(Time, 3)") %in% names(coef(fit)))
stopifnot(all.equal(predict(fit, new, scale = "original")$median, exp(predict(fit, new)$mean)))

# A term in the time is exact between visits: in the rate, and in the hazard.
curve <- function(t) ifelse(t < 1000, log(1 + t), NA)
ends <- aggregate(Time ~ Chick, chicks, max)
ends <- data.frame(Chick = ends$Chick, days = ends$Time + 1, status = ifelse(ends$Time < 21, "dead", "alive"))
in_r <- ngme(log(weight) ~ curve(Time) + (1 | Chick), chicks, time = Time,
             event = status %in% "dead" ~ 1, end = pmin(days, 30), event_data = ends)
in_python <- ngme("log(weight) ~ np.log1p(Time) + (1 | Chick)", chicks, time = "Time",
                  event = "status == 'dead' ~ 1", end = "days", event_data = ends)
rate <- predict(in_r, new, kind = "population", target = "rate")$mean
stopifnot(
  all.equal(unname(coef(in_r)), unname(coef(in_python)), tolerance = 1e-6),
  all.equal(rate, coef(in_r)[[2]] / (1 + new$Time), tolerance = 1e-6)
)

# A factor is not compared with its code, a large whole number keeps its spelling, and a subset comes last.
chicks$dose <- 50000L * as.integer(chicks$Diet)
doses <- weight ~ relevel(factor(dose), "100000") + poly(Time, 2)
with_event <- function(event) ngme(weight ~ (Time | Chick), chicks, event = event, end = days, event_data = ends)
fit <- ngme(doses, chicks, weights = outside, subset = Time > 3)
stopifnot(
  fails_with(with_event(status != 1 ~ 1), "'alive', 'dead'"),
  fails_with(with_event(status != "Alive" ~ 1), "did you mean 'alive'"),
  all.equal(fixef(fit), coef(lm(doses, chicks, Time > 3, outside)))
)

# The data come before the caller's variables, and a fit keeps what its functions meant.
Diet <- 0
knot <- 6
bent <- function(x) pmax(x - knot, 0)
from_first <- function(x) x - min(x)
chicks$gappy <- replace(chicks$weight, 2, NA)
arguments <- list(gappy ~ bent(Time) + Diet, quote(chicks), subset = quote(Diet != 1 | Time > 2), offset = quote(Time),
                  contrasts = list(Diet = "contr.sum"), na.action = na.exclude)
fit <- do.call(ngme, arguments)
plain <- do.call(lm, arguments)
knot <- 12
stopifnot(
  all.equal(fixef(fit), coef(plain)),
  all.equal(residuals(fit), residuals(plain)),
  all.equal(coef(update(fit, . ~ . - bent(Time)))[["offset(Time)"]], 1),
  fails_with(simulate(fit, use.u = TRUE), "no argument use.u"),
  fails_with(predict(ngme(weight ~ from_first(Time), chicks), new), "other rows"),
  ncol(ranef(ngme(weight ~ Time + (0 + I(Time > 9) | Chick), chicks))$Chick) == 2,
  all.equal(coef(ngme(log(weight) ~ curve(Time) + (1 | Chick), chicks, time = Time, event_data = ends,
                      event = Surv(days, status == "dead") ~ 1)), coef(in_r))
)

# Dates and durations count in years, and come back as they were.
chicks$date <- as.Date("2020-01-01") + chicks$Time
chicks$since <- as.difftime(chicks$Time / 7, units = "weeks")
by_day <- coef(ngme(weight ~ Time + (1 | Chick), chicks))[["Time"]]
fit <- ngme(weight ~ date + (1 | Chick), chicks, time = "date", process = "rw")
stopifnot(
  identical(predict(fit)$date, chicks$date),
  all.equal(
    predict(fit, target = "rate", window = as.difftime(2, units = "days")),
    predict(fit, target = "rate", window = 2 / 365.25)
  ),
  fails_with(ngme(weight ~ since + (1 | Chick), chicks), "counts in years"),
  all.equal(suppressWarnings(coef(ngme(weight ~ since + (1 | Chick), chicks)))[["since"]], 365.25 * by_day)
)

# A column's name is never run.
chicks[["stop('run')"]] <- chicks$weight
pdf(NULL)
plot(ngme(`stop('run')` ~ Time + (1 | Chick), chicks), subject = 1, time = "Time")
stopifnot(par("usr")[4] > 200)
