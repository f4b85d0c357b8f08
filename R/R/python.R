# Finding Python, through reticulate. The R that rpy2 embeds does without this file.

session <- new.env()

install_command <- "krcd_install(\"path/to/krcd\"), with the folder or the git URL of krcd's source"

call_python <- function(request, kernel) python_service()$answer(request, kernel)

krcd_available <- function(...) {
  refuse_any(substitute(list(...)), "krcd_available")
  tryCatch(!is.null(python_service()), krcd_missing_dependency_error = function(error) FALSE)
}

python_service <- function() {
  if (is.null(session$service)) {
    start_python()
    session$service <- tryCatch(reticulate::import("krcd.rbridge.service"), error = function(e) {
      refuse(
        "MissingDependencyError",
        "The Python at ", reticulate::py_config()$python, " cannot import krcd (",
        trimws(conditionMessage(e)), "). ",
        if (is_managed()) "In each new session, first run " else "Run ", install_command,
        if (is_managed()) "." else ", then restart R."
      )
    })
  }
  session$service
}

start_python <- function() {
  if (reticulate::py_available()) {
    return(invisible())
  }
  session$started_with <- list(python = if (!is_managed()) chosen_python())
  if (!is_managed() && is.null(session$started_with$python) && file.exists(own_python())) {
    reticulate::use_python(own_python(), required = TRUE)
  }
  tryCatch(without_downloads(reticulate::py_config()), error = function(error) {
    refuse(
      "MissingDependencyError",
      "Python could not be started (", trimws(conditionMessage(error)), "). ",
      "Install Python 3.10 or later, then run ", install_command, "."
    )
  })
}

# Or reticulate would download a Python that has no krcd. Its switch differs by version.
without_downloads <- function(code) {
  switches <- c(RETICULATE_MINICONDA_ENABLED = "FALSE", RETICULATE_AUTOCREATE_PACKAGE_VENV = "no")
  with_variables(c(switches, if (!is_managed()) c(RETICULATE_USE_MANAGED_VENV = "no")), code)
}

with_variables <- function(values, code) {
  before <- Sys.getenv(names(values), NA, names = TRUE)
  on.exit({
    Sys.unsetenv(names(before))
    if (!all(is.na(before))) do.call(Sys.setenv, as.list(before[!is.na(before)]))
  })
  do.call(Sys.setenv, as.list(values))
  code
}

# reticulate has it from 1.41.
py_require <- function() get0("py_require", asNamespace("reticulate"), inherits = FALSE)

# Whether the user has asked for the environment that reticulate itself makes for each session.
is_managed <- function() {
  if (is.null(py_require())) {
    return(FALSE)
  }
  asked <- tolower(Sys.getenv("RETICULATE_USE_MANAGED_VENV")) %in% c("true", "1", "yes") ||
    any(grepl("krcd", py_require()()$packages, fixed = TRUE))
  Sys.getenv("RETICULATE_PYTHON") == "managed" || (asked && is.null(chosen_python()))
}

# The Python that the user has named: in an environment variable, or with use_python() and its kin.
chosen_python <- function() {
  python <- path.expand(Sys.getenv("RETICULATE_PYTHON"))
  if (!nzchar(python)) {
    python <- if (reticulate::py_available()) running_choice() else pending_choice()
    return(if (!is.null(python) && !is_own(python)) python)
  }
  if (dir.exists(python)) {
    python <- python_within(python)
  }
  if (!file.exists(python)) {
    why <- if (python == "managed") "needs reticulate 1.41 or later" else "does not exist"
    refuse(
      "MissingDependencyError",
      "RETICULATE_PYTHON is ", python, ", which ", why, ". Correct that, or run ",
      "Sys.unsetenv(\"RETICULATE_PYTHON\") and then ", install_command, "."
    )
  }
  python
}

# What reticulate finds when it has nothing to go on but the user's word: no activated environment,
# none in the working folder, and a fallback that does not exist, which ends its search.
pending_choice <- function() {
  named <- nzchar(Sys.getenv("RETICULATE_PYTHON_ENV"))
  before <- setwd(if (named) "." else tempdir())
  on.exit(setwd(before))
  blank <- c(
    VIRTUAL_ENV = "", RETICULATE_PYTHON_FALLBACK = tempfile(), RETICULATE_USE_MANAGED_VENV = "no"
  )
  tryCatch(with_variables(blank, reticulate::py_discover_config())$python, error = function(error) {
    if (named) {
      refuse(
        "MissingDependencyError",
        conditionMessage(error), ". Correct it, or run Sys.unsetenv(\"RETICULATE_PYTHON_ENV\")."
      )
    }
  })
}

# A Python that was running before krcd needed one counts if it is an environment with pip.
running_choice <- function() {
  if (!is.null(session$started_with)) {
    return(session$started_with$python)
  }
  python <- reticulate::py_config()$python
  folders <- c(dirname(python), dirname(dirname(python)))
  signs <- outer(folders, c("pyvenv.cfg", "conda-meta"), file.path)
  if (any(file.exists(signs)) && succeeds(python, c("-m", "pip", "--version"))) python
}

is_own <- function(python) {
  folders <- normalizePath(dirname(c(python, own_python())), mustWork = FALSE)
  folders[1] == folders[2]
}

own_folder <- function() file.path(tools::R_user_dir("krcd", "data"), "python")

own_python <- function() python_within(own_folder())

python_within <- function(folder) {
  file.path(folder, if (.Platform$OS.type == "windows") "Scripts/python.exe" else "bin/python")
}
