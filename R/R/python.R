# Finding and setting up Python, through reticulate. The R that rpy2 embeds does without this file.

session <- new.env()

install_command <- "krcd_install(\"path/to/krcd\"), with the folder or the git URL of krcd's source"

call_python <- function(request, kernel) python_service()$answer(request, kernel)

krcd_available <- function() {
  tryCatch(!is.null(python_service()), krcd_missing_dependency_error = function(error) FALSE)
}

python_service <- function() {
  if (is.null(session$service)) {
    start_python()
    session$service <- tryCatch(reticulate::import("krcd.rbridge.service"), error = function(e) {
      refuse(
        "MissingDependencyError",
        "The Python at ", reticulate::py_config()$python, " cannot import krcd (",
        trimws(conditionMessage(e)), "). Run ", install_command, ", then restart R."
      )
    })
  }
  session$service
}

start_python <- function() {
  if (reticulate::py_available()) {
    return(invisible())
  }
  if (is.null(chosen_python()) && file.exists(own_python())) {
    reticulate::use_python(own_python(), required = TRUE)
  }
  # Or reticulate would offer to download a Python that has no krcd.
  before <- Sys.getenv("RETICULATE_MINICONDA_ENABLED", "TRUE")
  Sys.setenv(RETICULATE_MINICONDA_ENABLED = "FALSE")
  on.exit(Sys.setenv(RETICULATE_MINICONDA_ENABLED = before))
  tryCatch(reticulate::py_config(), error = function(error) {
    refuse(
      "MissingDependencyError",
      "Python could not be started (", trimws(conditionMessage(error)), "). ",
      "Install Python 3.10 or later, then run ", install_command, "."
    )
  })
}

# The Python that RETICULATE_PYTHON names, if it names one.
chosen_python <- function() {
  python <- path.expand(Sys.getenv("RETICULATE_PYTHON"))
  if (!nzchar(python)) {
    return(NULL)
  }
  if (dir.exists(python)) {
    python <- python_within(python)
  }
  if (!file.exists(python)) {
    refuse(
      "MissingDependencyError",
      "RETICULATE_PYTHON is ", python, ", which does not exist. Correct it, or run ",
      "Sys.unsetenv(\"RETICULATE_PYTHON\") and then ", install_command, "."
    )
  }
  python
}

own_folder <- function() file.path(tools::R_user_dir("krcd", "data"), "python")

own_python <- function() python_within(own_folder())

python_within <- function(folder) {
  file.path(folder, if (.Platform$OS.type == "windows") "Scripts/python.exe" else "bin/python")
}

krcd_install <- function(source, python = NULL) {
  requirement <- pip_requirement(if (!missing(source)) source)
  target <- chosen_python()
  if (!is.null(target) && !is.null(python)) {
    refuse("OptionError", "RETICULATE_PYTHON already chooses the Python. Leave python out.")
  }
  if (is.null(target)) {
    target <- own_python()
    if (!is.null(python) || !succeeds(target, c("-m", "pip", "--version"))) {
      run_step(
        base_python(python), c("-m", "venv", "--clear", own_folder()),
        "On Debian and Ubuntu, first run: sudo apt install python3-venv"
      )
    }
  }
  run_step(
    target, c("-m", "pip", "install", "--upgrade", requirement),
    "It needs pip, a C compiler and Python's headers (Debian: build-essential and python3-dev)."
  )
  restart <- if (reticulate::py_available()) " Restart R to use it."
  message("krcd is installed for ", target, ".", restart)
  invisible(target)
}

# Never a bare name: whatever an index holds under the name krcd is not this package.
pip_requirement <- function(source) {
  if (is.character(source) && length(source) == 1 && !is.na(source)) {
    url <- sub("^(git@[^:/]+):", "ssh://\\1/", sub("^git[+]", "", source))
    if (grepl("^(https?|ssh|git|file)://", url)) {
      # Older versions of pip take no URL without a host in this form.
      return(paste0("krcd[plot] @ git+", sub("^file:///", "file://localhost/", url)))
    }
    archive <- grepl("[.](whl|tar[.]gz)$", source) && file.exists(source)
    if (archive || file.exists(file.path(source, "pyproject.toml"))) {
      return(paste0(normalizePath(source), "[plot]"))
    }
  }
  refuse(
    "OptionError",
    "source must be the folder that holds krcd's pyproject.toml, a wheel, or a git URL. ",
    "krcd is not on PyPI, so it is never installed by name."
  )
}

base_python <- function(python) {
  candidates <- if (is.null(python)) Sys.which(c("python3", "python")) else path.expand(python)
  for (candidate in candidates[nzchar(candidates)]) {
    if (succeeds(candidate, c("-c", "import sys; sys.exit(sys.version_info < (3, 10))"))) {
      return(candidate)
    }
  }
  refuse(
    "MissingDependencyError",
    "No Python of version 3.10 or later was found. Install one (Debian and Ubuntu: ",
    "sudo apt install python3-venv python3-dev), or give its path as python."
  )
}

succeeds <- function(program, arguments, output = FALSE) {
  suppressWarnings(system2(program, shQuote(arguments), stdout = output, stderr = output)) == 0
}

run_step <- function(program, arguments, mend) {
  if (!succeeds(program, arguments, output = "")) {
    command <- paste(shQuote(c(program, arguments)), collapse = " ")
    refuse("MissingDependencyError", "This command failed: ", command, "\n", mend)
  }
}
