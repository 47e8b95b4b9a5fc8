\name{ngme}
\alias{ngme}
\title{Fit a Linear Mixed-Effects Model with Heavy Tails}
\description{
  Fits fixed effects, random effects, a continuous-time process and noise by maximum likelihood. Each of the last three
  can be heavy-tailed or skewed.
}
\usage{
ngme(formula, data, time = NULL, process = NULL, driver = NULL,
     effects = "normal", noise = "normal", ...)
}
\arguments{
  \item{formula}{As in \pkg{lme4}, with any number of \code{(terms | group)}. Its terms may be any that \code{\link{lm}} takes.
    Dates and difftimes count in years. A list of formulas, with names, fits several outcomes. An option of an outcome
    is then one value for all, or a list by those names.}
  \item{data}{A data frame.}
  \item{time}{The name of the time column, for a process or an event.}
  \item{process}{\code{"irw"} (integrated random walk), \code{"rw"}, \code{"exponential"}, \code{"matern"},
    \code{"causal-matern"} or \code{"oscillator"}; or several, which are summed.}
  \item{driver}{The family of the process's increments: one for all, or one for each.}
  \item{effects, noise}{The families of the random effects and the noise: \code{"normal"}, \code{"nig"}, \code{"gal"},
    \code{"t"} or \code{"cauchy"}.}
  \item{...}{Any option of \command{ngme fit}, with underscores for its hyphens. Examples are \code{reml = TRUE},
    \code{noise_scale = ~ sex}, \code{weights = 1 / n}, \code{fixed = c(noise.nu = 4)}, and for a joint model
    \code{event = died ~ age, end = futime} or \code{event = Surv(futime, died) ~ age + strata(centre)}. A list of events,
    with names, gives competing causes. An option that stands for a column can be its name, an expression or a vector.
    \code{groups = id, repeated = visit} fits repeated measures, with \code{structure} and \code{repeated_by}.
    \code{response} is \code{"binary"}, \code{"ordinal"}, \code{"poisson"} or \code{"negbin"}, with any \code{link} and
    \code{trials}; or give \code{family} as for \code{glm}. \code{rounded} and \code{upper} make each row an interval.
    \code{subset}, \code{offset}, \code{contrasts} and \code{na.action} are as for \code{lm}.}
}
\details{
  The work is done by the \command{ngme} command of the Python package. It must be on the \env{PATH}, or be named by
  \code{options(ngme.command = ...)}. A fit that has not converged gives a warning.
}
\value{
  An object for the \link[=summary.ngmepy]{methods}. It holds the data, and can be kept with \code{\link{saveRDS}}.
}
\examples{
if (nzchar(Sys.which(getOption("ngme.command", "ngme")))) {
  fit <- ngme(log(weight) ~ Time + I(Time^2) + Diet + (Time | Chick), ChickWeight, noise = "t")
  print(summary(fit))
}
}
