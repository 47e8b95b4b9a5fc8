# Further grouping factors beside lme4, and repeated measures beside nlme.
library(ngmepy)
if (!all(vapply(c("lme4", "nlme", "emmeans"), requireNamespace, logical(1), quietly = TRUE))) quit()

ours <- ngme(strength ~ 1 + (1 | batch / cask), lme4::Pastes, reml = TRUE)
theirs <- lme4::lmer(strength ~ 1 + (1 | batch / cask), lme4::Pastes)
stopifnot(
  all.equal(c(logLik(ours)), c(logLik(theirs)), tolerance = 1e-6),
  all.equal(ranef(ours)$batch[[1]], lme4::ranef(theirs)$batch[[1]], tolerance = 1e-3),
  identical(dim(attr(ranef(ours)$batch, "se")), c(10L, 1L)),
  all.equal(unname(fitted(ours)), unname(fitted(theirs)), tolerance = 1e-4),
  all.equal(predict(ours)$mean, unname(predict(theirs)), tolerance = 1e-4),
  all.equal(predict(ours, re.form = NA)$mean, unname(predict(theirs, re.form = NA)), tolerance = 1e-4)
)

ours <- ngme(Reaction ~ Days + (Days || Subject), lme4::sleepstudy)
theirs <- lme4::lmer(Reaction ~ Days + (Days || Subject), lme4::sleepstudy, REML = FALSE)
stopifnot(all.equal(c(logLik(ours)), c(logLik(theirs)), tolerance = 1e-6))

teeth <- transform(as.data.frame(nlme::Orthodont), visit = factor(age))[-c(3, 50), ]
ours <- ngme(distance ~ Sex * visit, teeth, groups = Subject, repeated = visit, reml = TRUE, errors = "kenward-roger")
theirs <- nlme::gls(distance ~ Sex * visit, teeth, nlme::corSymm(form = ~ as.integer(visit) | Subject),
                    nlme::varIdent(form = ~ 1 | visit))
difference <- as.data.frame(pairs(emmeans::emmeans(ours, ~ Sex | visit)))
stopifnot(
  all.equal(c(logLik(ours)), c(logLik(theirs)), tolerance = 1e-6),
  all.equal(fixef(ours), coef(theirs), tolerance = 1e-4),
  length(sigma(ours)) == 4,
  all.equal(difference$df[1], 25, tolerance = 1e-3), # nobody missed the first visit
  all(is.finite(anova(ours)$DenDF))
)
