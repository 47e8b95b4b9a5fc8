# The methods against lme4's, on the Mayo Clinic's real pbcseq data.
library(ngmepy)
for (package in c("emmeans", "generics", "lmerTest", "survival")) loadNamespace(package)

near <- function(one, other, tolerance = 1e-3) all.equal(one, other, tolerance = tolerance, check.attributes = FALSE)
visits <- transform(survival::pbcseq, years = day / 365.25)
visits <- visits[visits$id <= 120, ]
formula <- log(chol) ~ years * factor(trt) + sex + (years | id)
control <- lme4::lmerControl("bobyqa")

fit <- ngme(formula, visits)
reference <- lme4::lmer(formula, visits, REML = FALSE, control = control)
stopifnot(
  all.equal(fixef(fit), lme4::fixef(reference), tolerance = 1e-4),
  all.equal(fitted(fit), fitted(reference), tolerance = 1e-4),
  all.equal(residuals(fit), residuals(reference), tolerance = 1e-3),
  near(ranef(fit)$id, lme4::ranef(reference)$id),
  identical(dimnames(ranef(fit)$id), dimnames(lme4::ranef(reference)$id)),
  identical(lme4::fixef(fit), fixef(fit)),
  identical(fixef(reference), lme4::fixef(reference)),
  nobs(fit) == nobs(reference)
)

larger <- update(fit, . ~ . + age)
columns <- c("npar", "AIC", "BIC", "logLik", "Chisq", "Df", "Pr(>Chisq)")
expected <- anova(reference, update(reference, . ~ . + age))
stopifnot(near(as.list(anova(fit, larger))[columns], as.list(expected)[columns]))

draws <- simulate(fit, 100, seed = 1)
expected <- simulate(reference, 1000, seed = 1)
stopifnot(
  identical(rownames(draws), rownames(expected)),
  abs(mean(as.matrix(draws)) - mean(as.matrix(expected))) < 0.02,
  near(mean(apply(draws, 1, var)), mean(apply(expected, 1, var)), 0.05),
  identical(simulate(fit, seed = 1), draws[1])
)

glanced <- generics::glance(fit)
stopifnot(near(c(glanced$sigma, glanced$AIC, glanced$BIC), c(sigma(reference), AIC(reference), BIC(reference)), 1e-5))

fit <- ngme(formula, visits, reml = TRUE)
reference <- eval(bquote(lmerTest::lmer(.(formula), visits, control = control))) # emmeans finds the log in the call
tidied <- generics::tidy(fit, effects = "fixed", conf.int = TRUE)
stopifnot(
  identical(tidied$term, names(lme4::fixef(reference))),
  near(as.matrix(tidied[c("estimate", "std.error", "df", "statistic", "p.value")]), coef(summary(reference)), 0.01),
  near(anova(fit)[c("sex", "years:C(trt)"), c("DenDF", "F value")], anova(reference, type = 2)[3:4, 4:5], 0.01)
)

both <- function(call) lapply(list(fit, reference), function(model) as.data.frame(summary(call(model))))
means <- both(function(model) {
  emmeans::emmeans(model, ~ trt | years, at = list(years = c(1, 5)), type = "response", lmer.df = "satterthwaite")
})
slopes <- both(function(model) pairs(emmeans::emtrends(model, ~trt, "years", lmer.df = "satterthwaite")))
visits$date <- as.Date("1980-01-01") + visits$day
dated <- list(ngme(log(bili) ~ sex + date, visits), lm(log(bili) ~ sex + date, visits))
dated <- lapply(dated, function(model) summary(emmeans::emmeans(model, ~sex)))
stopifnot(near(dated[[1]]$emmean, dated[[2]]$emmean, 1e-6))
for (tables in list(means, slopes)) {
  stopifnot(identical(names(tables[[1]]), names(tables[[2]])), near(tables[[1]], tables[[2]], 0.01))
}
