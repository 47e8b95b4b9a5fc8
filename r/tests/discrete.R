# Binary, counted and graded responses beside lme4.
library(ngmepy)
if (!all(vapply(c("lme4", "emmeans"), requireNamespace, logical(1), quietly = TRUE))) quit()

ours <- ngme(cbind(incidence, size - incidence) ~ period + (1 | herd), lme4::cbpp, family = binomial)
theirs <- lme4::glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), lme4::cbpp, binomial, nAGQ = 25)
chances <- function(fit) summary(emmeans::emmeans(fit, ~period, type = "response"))[[2]]
stopifnot(
  all.equal(fixef(ours), lme4::fixef(theirs), tolerance = 1e-3),
  all.equal(chances(ours), chances(theirs), tolerance = 1e-3),
  all(predict(ours, target = "response")$mean < lme4::cbpp$size)
)

ours <- ngme(incidence ~ period + (1 | herd), lme4::cbpp, response = "poisson", offset = log(size))
theirs <- lme4::glmer(incidence ~ period + (1 | herd), lme4::cbpp, poisson, offset = log(size), nAGQ = 25)
stopifnot(all.equal(fixef(ours), lme4::fixef(theirs), tolerance = 1e-3))

answers <- subset(lme4::VerbAgg, as.integer(id) <= 60)
binary <- ngme(r2 ~ btype + (1 | id), answers, response = "binary")
graded <- ngme(resp ~ btype + (1 | id), answers, response = "ordinal")
stopifnot(
  all.equal(c(logLik(binary)), c(logLik(lme4::glmer(r2 ~ btype + (1 | id), answers, binomial, nAGQ = 25))), tolerance = 1e-6),
  identical(names(fixef(graded)), c("cut[1]", "cut[2]", "btypescold", "btypeshout")),
  "probability[perhaps]" %in% names(predict(graded, target = "response")),
  length(fitted(graded)) == nrow(answers),
  nrow(anova(graded)) == 1
)
