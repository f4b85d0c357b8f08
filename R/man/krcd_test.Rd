\name{krcd_test}
\alias{krcd_test}
\title{Test for Signs of an Unmeasured Confounder}
\description{
Kernel Regression Confounder Detection. A rejection is a sign of an unmeasured confounder of the
treatment and the outcome, or of lack of fit. A non-rejection does not rule one out: the test misses
most real confounders. So the result also has the treatment's effect, adjusted flexibly for the
measured covariates, and how strong a confounder would have to be to erase it.
}
\usage{
krcd_test(formula, data = NULL, subset = NULL, na.action = getOption("na.action"),
          ..., treatment = NULL, method = "adaptive", kernel = NULL, degree = NULL,
          coef0 = NULL, bandwidth = NULL, n_basis = NULL, ridge = NULL,
          standardize = NULL, cov_type = NULL, groups = NULL, weights = NULL,
          instruments = NULL, alpha = 0.05, missing = NULL, progress = NULL,
          keep_data = TRUE, strata = NULL, negative_outcomes = NULL,
          negative_exposures = NULL, imputation = NULL, event = NULL,
          reference = NULL, frequencies = NULL, family = NULL, case_control = NULL,
          pre_outcome = NULL, estimand = NULL, horizon = NULL)
}
\arguments{
\item{formula}{\code{outcome ~ treatment + covariates}, then any fixed effects as in
  \code{| firm + year}. The outcome may be \code{Surv(time, event)} or
  \code{Surv(start, stop, event)}, with any \code{strata()} among the terms, or
  \code{cbind(cases, controls)}, and person-time enters as \code{offset(log(years))}. Or a fitted
  model, or a list of one model fitted to each imputation: see Details.}
\item{data}{a data frame, tibble, data.table, list or environment; a \code{survey::svydesign}; or
  imputations, as a \code{mids} or a list of data frames. Variables that it lacks are sought in the
  formula's environment.}
\item{subset}{the rows to use, as in \code{\link[stats]{lm}}. With strata they are a domain: the
  clusters outside it still count.}
\item{na.action}{what to do with incomplete rows. \code{na.omit} and \code{na.exclude} leave them
  out and count them; \code{na.fail}, \code{na.pass} and \code{NULL} refuse them.}
\item{\dots}{nothing. The options that follow must be named in full.}
\item{treatment}{the term that is the treatment, if not the first as written. A number is a dose.
  Each level of a factor is compared with the reference.}
\item{method}{\code{"adaptive"} chooses its basis from the data and adds the directed test.
  \code{"paper"} is the published algorithm, which also rejects on ordinary curvature.}
\item{kernel}{\code{"linear"}, \code{"polynomial"}, \code{"gaussian"}, \code{"laplacian"}, or a
  function of two matrices with a row per observation that returns their kernel matrix.}
\item{degree, coef0}{of the polynomial kernel.}
\item{bandwidth}{of the Gaussian or Laplacian kernel. By default the median distance between rows.}
\item{n_basis}{the number of z-scores.}
\item{ridge}{the penalty on the coefficients.}
\item{standardize}{whether the kernel and its weights see standardised columns.}
\item{cov_type}{\code{"nonrobust"}, \code{"HC0"} to \code{"HC3"}, or \code{"cluster"}, which
  \code{groups} implies.}
\item{groups, weights, strata}{clusters, sampling weights and a survey's strata: a column's name,
  bare or quoted, a one-sided formula, or a vector. \code{groups = ~ firm + year} clusters both
  ways. With fixed effects, the clusters are by default the first of them.}
\item{negative_outcomes, negative_exposures}{outcomes that the treatment cannot affect, and
  exposures that cannot affect the outcome: column names, or a one-sided formula. Each is tested on
  the rows that have it, and none enters the p-value. An outcome may be \code{Surv(time, event)},
  or \code{falls + offset(log(years))}. For different offsets give a list of formulas.}
\item{imputation}{the column that numbers the imputations in a stacked data frame.}
\item{event}{the level of the outcome that counts as the event. By default a plain pair,
  such as yes and no or case and control, chooses for itself, and otherwise it is the second level.
  Of a factor of causes in \code{Surv}, the first level is censored and the others compete.}
\item{reference}{the level of the treatment that the others are compared with. By default the
  unexposed of a plain pair, such as drug and placebo, and otherwise the first level.}
\item{frequencies}{the number of people that each row of a collapsed table stands for, given as
  \code{weights} is. The result is that of one row for each person.}
\item{family}{\code{poisson} for a rate ratio of counts, as a name, a function or a family object.
  A two-valued outcome, \code{cbind}, \code{Surv} and \code{offset} need none. \code{gaussian} takes
  an offset from the outcome. With \code{quasibinomial}, each row of a \code{cbind} is a cluster.}
\item{case_control}{\code{TRUE} if rows were sampled by their outcome. Matched sets go after the
  bar: \code{case ~ exposure + age | set}.}
\item{pre_outcome}{the outcome as it was measured before treatment: one column's name, or a one-sided
  formula. It is a negative control that gives a calibrated effect, and may also be in the formula.}
\item{estimand}{for a treatment with two levels, whose effect to estimate: \code{"overlap"} (the
  default) for those who could have had either, \code{"ate"} for everyone, \code{"att"} for the
  treated.}
\item{horizon}{for a \code{Surv} outcome, the time by which risks and restricted means are
  compared. A number is in the unit of the follow-up, to which a \code{difftime} is converted.}
\item{instruments}{column names, or a one-sided formula. Adds each form of Hausman's test that suits
  the outcome, on the same rows. It does not enter the p-value.}
\item{alpha}{the significance level.}
\item{missing}{\code{"drop"} or \code{"raise"}, as in Python. It overrides \code{na.action}.}
\item{progress}{whether to draw a progress bar. By default long work does, on a terminal.}
\item{keep_data}{whether the result holds the rows used, which \code{\link{krcd_leave_out}},
  \code{\link{krcd_power}} and the crude estimates of \code{\link{krcd_table}} need.
  Use \code{FALSE} for a result that will be shared.}
}
\details{
An option left at \code{NULL} takes the method's preset.

R evaluates each variable of the formula. Other terms that involve the treatment, such as
\code{t:x} and \code{I(t^2)}, are left out of the flexible fit with a warning, since the test fits
its own surface. \code{effect$ols} is always the formula as written.
\code{.} stands for every column but the outcome, groups, weights and instruments. Factors become
indicators of every level but the first, whatever their contrasts; the levels of a character column
are ordered by code point, whatever the locale. Dates become days since the earliest. A column
labelled by \pkg{haven} becomes categories if its labels name most of its values, and codes that
SPSS declares missing are missing. Among numbers, a code with a label such as "Refused" is missing,
inside a call too. \code{lag(x)} is the value one row earlier; in a \code{pdata.frame} it is
\pkg{plm}'s lag.

A fitted \code{lm}, \code{glm}, \code{coxph}, \code{clogit}, \code{svyglm}, \code{svycoxph}, \code{ivreg} or
\code{plm}, or \pkg{fixest}'s \code{feols}, \code{fepois} or \code{feglm}, lends its formula, rows, event,
family, offset, instruments, weights, clusters and robust errors. Its coefficient of the treatment
and that one's standard error are compared with those of the formula as fitted here. A note explains
a difference. Without a known cause, another coefficient is an error and another standard error a
warning. The whole weights of a
binomial or Poisson \code{glm} are frequencies, or beside a proportion the numbers of trials. All
other weights are sampling weights. \code{weights}, \code{frequencies} and \code{groups} replace what
a model lends. With competing causes, name one as \code{event}. The \code{strata()} of a \code{clogit}
are its matched sets. Each row of a quasi-binomial table is a cluster. In a \pkg{fixest} model, what is
instrumented is the treatment, and beside fixed effects there is no ratio. A \code{plm} must be within
or pooling, since only \code{\link{krcd_hausman}} takes random effects. Cox models with \code{tt()} or with moves
from several states are refused.

A survey design lends its weights, first-stage clusters and strata. Replicate weights, calibration
and two-phase designs are refused. A finite population correction is left out with a note, which
errs towards wider intervals.
}
\value{
A plain list of class \code{c("krcd", "htest")}, which \code{\link{saveRDS}} can store. Among its
elements:
\item{checks}{each check that ran, with its p-value and its reading.}
\item{p.value, reject}{the KRCD test's p-value, and whether it is below \code{alpha}.}
\item{effect}{the effect of one unit of the treatment: \code{estimate}, \code{std_err},
  \code{conf_int}, \code{pvalue} and \code{df}, and the same in \code{ols} for the formula's linear
  model. Where effects vary it is their average, weighted by the treatment's variance given the
  covariates. \code{robustness_value} is the share of the residual variance of both treatment and
  outcome with which a confounder could erase it. \code{NULL} for the paper's method.}
\item{measures}{a data frame with each measure that suits the outcome, by \code{model}:
  \code{"flexible"}, or \code{"formula"} for the model as written. Each has its interval and E-value.
  For a ratio, \code{std_err} is its logarithm's. \code{NULL} for the paper's method.}
\item{arms}{rows, events and mean outcome by arm. \code{NULL} for a dose with a continuous outcome.}
\item{curves}{for a \code{Surv} outcome with arms, each one's adjusted risk over time, with its limits
  and the number at risk. With competing causes it is the cumulative incidence.}
\item{balance}{each covariate's standardised mean difference, before and after weighting.
  \code{NULL} for a dose, with no covariates, and beside fixed effects.}
\item{contrasts}{with three or more arms, a result like this one for each level against the
  reference. \code{effect} is then in each of those.}
\item{calibrated}{the effect in its own measure, allowing for the bias that the negative control
  outcomes show. See \code{\link{krcd_calibrate}}.}
\item{corrected, bracket}{if a negative control outcome is related to the outcome, a data frame of
  corrected estimates with what each assumes, and the lowest and highest limit of the two that
  bracket the effect. The bracket corrects too little on real studies, so prefer \code{calibrated}.}
\item{negative_controls}{a data frame with a row for each control, or \code{NULL}.}
\item{imputation_pvalues}{for imputations, the p-value of each. \code{p.value} is their median, and
  the effect is pooled by Rubin's rules.}
\item{statistic, parameter}{those of the test in \code{tests} that is nearest to rejecting.}
\item{tests}{a row for each test that was run.}
\item{brief, conclusion, caveats, notes}{the paragraphs that are printed first, the test's result in words, and how columns were coded.}
\item{nobs, n_dropped}{rows used, and rows left out for a missing value or a zero weight.}
\item{params, bse, zvalues, pvalues, pvalues_bonferroni, pvalues_simultaneous}{for each
  difference between the weighted and the plain fit. The last two allow for the number of z-scores,
  and the last for their correlation too.}
\item{strength}{\code{estimate} and \code{lower}: a floor on the confounder's share of the outcome's
  unexplained variance. It is not a ceiling, nor the bias of the treatment effect.}
\item{hausman}{a \code{\link{krcd_hausman}} result, if \code{instruments} were given.}
\item{plots, state}{what \code{plot} draws, and what Python needs to use the result again. Their
  form may change.}
\item{study}{the rows used, if \code{keep_data} is true. Imputations are in \code{studies}.}
}
\seealso{\code{\link{summary.krcd}} for the methods, \code{\link{krcd_sensitivity}}, and
 \code{\link{krcd_install}}.}
\examples{
if (krcd_available()) {
  cohort <- krcd_simulated_study(1000, confounded = TRUE)
  fit <- krcd_test(blood_pressure ~ exercise + age + bmi + smoker, data = cohort)
  print(fit)

  model <- lm(blood_pressure ~ exercise + age + log(bmi), cohort, subset = smoker == 0)
  print(krcd_test(model))
}
}
\keyword{htest}
