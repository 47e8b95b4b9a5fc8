\name{summary.ngmepy}
\alias{summary.ngmepy}
\alias{print.ngmepy}
\alias{print.summary.ngmepy}
\alias{coef.ngmepy}
\alias{vcov.ngmepy}
\alias{confint.ngmepy}
\alias{logLik.ngmepy}
\alias{nobs.ngmepy}
\alias{predict.ngmepy}
\alias{plot.ngmepy}
\alias{fixef.ngmepy}
\alias{ranef.ngmepy}
\alias{fitted.ngmepy}
\alias{residuals.ngmepy}
\alias{anova.ngmepy}
\alias{simulate.ngmepy}
\alias{formula.ngmepy}
\alias{sigma.ngmepy}
\alias{update.ngmepy}
\alias{fixef}
\alias{ranef}
\title{Methods for a Fit}
\description{The estimates, predictions and plots of a fit by \code{\link{ngme}}.}
\usage{
\method{print}{ngmepy}(x, digits = 4, ...)
\method{summary}{ngmepy}(object, errors = object$errors, level = 0.95, ...)
\method{coef}{ngmepy}(object, ...)
\method{vcov}{ngmepy}(object, errors = object$errors, ...)
\method{confint}{ngmepy}(object, parm, level = 0.95, errors = object$errors, ...)
\method{logLik}{ngmepy}(object, ...)
\method{nobs}{ngmepy}(object, ...)
\method{predict}{ngmepy}(object, newdata = object$data, kind = "smooth",
        target = "signal", horizon = NULL, ...)
\method{plot}{ngmepy}(x, subject = NULL, time = x[["time"]], kind = "nowcast",
     outcome = NULL, ...)
\method{fixef}{ngmepy}(object, ...)
\method{ranef}{ngmepy}(object, ...)
\method{fitted}{ngmepy}(object, ...)
\method{residuals}{ngmepy}(object, type = "response", ...)
\method{anova}{ngmepy}(object, ..., errors = object$errors, outcome = NULL)
\method{simulate}{ngmepy}(object, nsim = 1, seed = NULL, ...)
\method{sigma}{ngmepy}(object, ...)
\method{update}{ngmepy}(object, formula., ..., evaluate = TRUE)
\method{formula}{ngmepy}(x, ...)
}
\arguments{
  \item{x, object}{A fit.}
  \item{digits}{How many to print.}
  \item{errors}{\code{"observed"}, \code{"expected"}, \code{"robust"} or \code{"small-sample"} standard errors.}
  \item{formula., evaluate}{As for \code{\link{update}}.}
  \item{type}{There is only the response less \code{fitted}, which is the posterior mean of the signal.}
  \item{nsim, seed}{How many new responses to draw, and the seed of R's generator for them.}
  \item{level}{Of the intervals.}
  \item{parm}{The names or numbers of some parameters.}
  \item{newdata}{Rows to predict, each given the rows of its own subject. One with no response is only predicted.}
  \item{kind}{Which of those rows: \code{"smooth"} (all), \code{"nowcast"} (up to and at its time), \code{"forecast"}
    (before it) or \code{"population"} (none).}
  \item{target}{\code{"signal"}, \code{"response"}, \code{"rate"} or \code{"process"}.}
  \item{horizon}{For a joint model: give the probability of the event within this time instead.}
  \item{subject}{The id of a subject, whose results are drawn with the band for the signal. Without it, the plot has the
    errors of the one-step forecasts against Normal quantiles.}
  \item{outcome}{The name of one, if the fit has several.}
  \item{time}{The name of the time column, for a model with no process.}
  \item{...}{For \code{predict}, any option of \command{ngme predict}, such as \code{outcome}, \code{cause} or
    \code{below = -0.05}, which may also have a value for each row. For \code{plot}, graphical parameters. For \code{anova}, other fits to compare with. For \code{update},
    arguments of \code{\link{ngme}}.}
}
\details{
  \code{coef} has all parameters, and \code{fixef} only the fixed effects, with the names that \code{lm} gives them.
  \code{anova} of one fit gives type II Wald tests. \pkg{broom}'s \code{tidy} and \code{glance}, and
  \pkg{emmeans} work too. With several outcomes \pkg{emmeans} needs \code{outcome =}, and \code{fitted},
  \code{residuals} and each draw of \code{simulate} are matrices with a column for each. Where the likelihood is not exact, the attribute \code{se}
  of \code{logLik} is its Monte Carlo error. Above 20,000 rows it is then computed on each call, unless the fit had
  \code{llf = TRUE}.
}
\value{
  \code{predict} returns a data frame with a row for each of \code{newdata}. The result of \code{summary} has the table
  \code{coefficients}.
}
