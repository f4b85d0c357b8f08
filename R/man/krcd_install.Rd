\name{krcd_install}
\alias{krcd_install}
\alias{krcd_available}
\title{Set Up the Python Side}
\description{
\code{krcd_install} installs the Python package that computes the statistics. It is needed once.
\code{krcd_available} starts Python and says whether that package loads.
}
\usage{
krcd_install(source, python = NULL, ...)
krcd_available(...)
}
\arguments{
\item{source}{the folder of krcd's source, a wheel, or a git URL, which may end in \code{@tag}.
  krcd is not on PyPI, so a bare name is refused.}
\item{python}{the Python, 3.10 or later, from which to make the environment anew. By default the
  first on the path.}
\item{\dots}{nothing. Any other argument is an error.}
}
\details{
If you have chosen a Python, with \env{RETICULATE_PYTHON}, \env{RETICULATE_PYTHON_ENV} or
\code{reticulate::use_virtualenv()} and its kin, krcd is installed in that Python and run from it.
With \code{RETICULATE_PYTHON=managed}, \code{krcd_install} declares krcd to \pkg{reticulate}, and is
needed in each session. Otherwise krcd gets a virtual environment under
\code{tools::R_user_dir("krcd")}, which later sessions use unless \pkg{reticulate} has already
started another Python. No Python is downloaded unless you ask for a managed one.

pip downloads krcd's dependencies. Building from source needs a C compiler and Python's headers.
}
\value{\code{krcd_install} gives the path of the Python, invisibly; \code{krcd_available} a logical.}
\examples{
krcd_available()
\dontrun{
krcd_install("~/Downloads/krcd")
}
}
