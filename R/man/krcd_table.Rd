\name{krcd_table}
\alias{krcd_table}
\title{Set Results Side by Side}
\description{
One table for a paper, with a column for each specification, subgroup or outcome. It has the rows,
events and risks of each arm, the crude, adjusted, calibrated and instrumental estimates with their
intervals, and each check's p-value, wherever they apply.
}
\usage{
krcd_table(..., format = "data.frame", crude = TRUE)
}
\arguments{
\item{\dots}{results of \code{\link{krcd_test}}, or one list of them. Their names head the columns.}
\item{format}{\code{"data.frame"}, \code{"latex"}, \code{"html"}, \code{"markdown"} or \code{"csv"}.
  The LaTeX needs the booktabs package.}
\item{crude}{whether to fit each study again without covariates, for which it must hold its rows.}
}
\value{
A data frame of text. In any other format it is one string, for \code{writeLines}, in which names
and labels are escaped so that they stay text.
}
\examples{
if (krcd_available()) {
  study <- krcd_drug_study(500)
  model <- pressure ~ drug + age + bmi
  print(krcd_table(All = krcd_test(model, study), Older = krcd_test(model, study, age > 60)))
}
}
