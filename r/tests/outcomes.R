# Several outcomes and competing causes, on survival's pbcseq.
library(ngmepy)
if (!requireNamespace("survival", quietly = TRUE) || !requireNamespace("emmeans", quietly = TRUE)) quit()

fails_with <- function(call, words) grepl(words, tryCatch({ call; "" }, error = conditionMessage), fixed = TRUE)
pbc <- transform(survival::pbcseq, years = day / 365.25, end = futime / 365.25)

# With no correlation between their effects, two outcomes are their two separate fits.
formulas <- list(
  bili = log(bili) ~ pmin(years, 8) + sex + offset(age / 100) + (1 | id),
  chol = log(chol) ~ years + factor(trt) + (1 | id)
)
both <- ngme(formulas, pbc, weights = list(chol = 1 / albumin), fixed = c("effects.corr[bili.Intercept,chol.Intercept]" = 0))
bili <- ngme(formulas$bili, pbc)
chol <- ngme(formulas$chol, pbc, weights = 1 / albumin)
has_chol <- !is.na(pbc$chol)
means <- function(fit, ...) as.data.frame(emmeans::emmeans(fit, "trt", ...))[c("emmean", "SE")]
print(both)
stopifnot(
  all.equal(unname(fixef(both)), unname(c(fixef(bili), fixef(chol))), tolerance = 1e-4),
  identical(names(fixef(both))[3:4], c("bili.sexf", "chol.(Intercept)")),
  all.equal(c(logLik(both)), c(logLik(bili) + logLik(chol))),
  all.equal(sigma(both), c(bili = sigma(bili), chol = sigma(chol)), tolerance = 1e-4),
  all.equal(residuals(both)[has_chol, "chol"], residuals(chol), tolerance = 1e-3),
  all.equal(means(both, outcome = "chol"), means(chol), tolerance = 1e-3),
  all.equal(anova(both, outcome = "chol")$Chisq, anova(chol)$Chisq, tolerance = 1e-2),
  identical(dim(simulate(both, 2)$sim_2), c(nrow(pbc), 2L)),
  identical(names(ranef(both)$id), c("bili.(Intercept)", "chol.(Intercept)")),
  all(c("sigma.bili", "sigma.chol") %in% names(generics::glance(both))),
  "chol.age" %in% names(fixef(update(both, list(chol = . ~ . + age)))),
  fails_with(predict(both), "say which outcome"),
  fails_with(ngme(unname(formulas), pbc), "needs a name")
)
pdf(NULL)
plot(both, subject = 2, time = "years", outcome = "chol")

markers <- list(bili = log(bili) ~ years + (years | id), albumin = albumin ~ years + (1 | id))
joint <- ngme(
  markers, pbc,
  noise = list(albumin = "t"),
  event = list(death = Surv(end, status == 2) ~ age + edema + strata(sex), transplant = Surv(end, status == 1) ~ age),
  association = list(transplant = list(albumin = "none")),
  baseline = "weibull"
)
patient <- pbc[pbc$id == 2, ]
risk <- function(...) predict(joint, patient, horizon = 3, ...)$probability
scores <- score_event(joint, pbc, horizon = 3, at = c(2, 4), cause = "death")
hazards <- generics::tidy(joint, "event")$term
stopifnot(
  joint$families$albumin.noise == "t",
  all(c("death.shape[m]", "death.value[albumin]", "transplant.value[bili]") %in% hazards),
  !"transplant.value[albumin]" %in% hazards,
  all.equal(risk(cause = "death") + risk(cause = "transplant"), risk(), tolerance = 1e-6),
  scores$auc_lower > 0.7, scores$auc_lower < scores$auc,
  fails_with(update(joint, event = list(a = Surv(end, status == 2) ~ 1, b = Surv(futime, status == 1) ~ 1)), "same times")
)

# Start-stop rows in which nothing changes are the same as one row a subject.
subjects <- pbc[!duplicated(pbc$id), c("id", "end", "status", "age")]
halves <- rbind(transform(subjects, from = 0, to = end / 2, died = FALSE), transform(subjects, from = end / 2, to = end, died = status == 2))
visits <- pbc[c("id", "years", "bili")]
split <- ngme(markers$bili, visits, event = Surv(from, to, died) ~ age, event_data = halves)
whole <- ngme(markers$bili, visits, event = Surv(end, status == 2) ~ age, event_data = subjects)
stopifnot(
  all.equal(coef(split), coef(whole), tolerance = 1e-6),
  abs(score_event(split, horizon = 3, at = 2, versus = whole, folds = 2)$auc_gain) < 0.005
)
