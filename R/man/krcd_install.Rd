\name{krcd_install}
\alias{krcd_install}
\alias{krcd_available}
\title{Set Up the Python Side}
\description{
\code{krcd_install} installs the Python package that computes the statistics. It is needed once.
\code{krcd_available} starts Python and says whether that package loads.
}
\usage{
krcd_install(source, python = NULL)
krcd_available()
}
\arguments{
\item{source}{the folder of krcd's source, a wheel, or a git URL, which may end in \code{@tag}.
  krcd is not on PyPI, so a bare name is refused.}
\item{python}{the Python, 3.10 or later, from which to make the environment anew. By default the
  first on the path.}
}
\details{
If the environment variable \env{RETICULATE_PYTHON} is set, krcd is installed in that Python and run
from it. Otherwise it gets a virtual environment under \code{tools::R_user_dir("krcd")}, which later
sessions use unless \pkg{reticulate} has already started another Python.

pip downloads krcd's dependencies. Building from source needs a C compiler and Python's headers.
}
\value{\code{krcd_install} gives the path of the Python, invisibly; \code{krcd_available} a logical.}
\examples{
krcd_available()
\dontrun{
krcd_install("~/Downloads/krcd")
}
}
