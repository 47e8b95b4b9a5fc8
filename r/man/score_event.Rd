\name{score_event}
\alias{score_event}
\title{Score the Risks of a Joint Model}
\description{
  The Brier score and the AUC of a joint fit's risks at landmark times, with 95\% intervals. They allow for censoring and
  for competing causes.
}
\usage{
score_event(object, newdata = NULL, horizon, at = NULL, cause = NULL,
            versus = NULL, folds = 5, event_data = NULL, seed = 0)
}
\arguments{
  \item{object}{A fit by \code{\link{ngme}} with an event.}
  \item{newdata}{An outside cohort. Without it, the fit's own subjects are cross-validated.}
  \item{horizon}{The length of time over which a risk runs.}
  \item{at}{The landmarks, at which the risks are given. By default the quartiles of the visits' times.}
  \item{cause}{The name of one. By default the risks are of any cause.}
  \item{versus}{Another joint fit, over which to give the gains.}
  \item{folds}{For cross-validation: the model is fitted once without each.}
  \item{event_data}{The event's own table for \code{newdata}.}
  \item{seed}{Of the folds, the risks and the intervals.}
}
\value{A data frame with a row for each landmark.}
