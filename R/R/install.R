# Installing the Python package. The R that rpy2 embeds does without this file.

krcd_install <- function(source, python = NULL, ...) {
  refuse_any(substitute(list(...)), "krcd_install")
  requirement <- pip_requirement(if (!missing(source)) source)
  target <- if (is_managed()) "managed" else chosen_python()
  if (!is.null(target) && !is.null(python)) {
    refuse("OptionError", "reticulate is already set to use ", target, ". Leave python out.")
  }
  if (identical(target, "managed")) {
    py_require()(requirement)
    message("reticulate will install krcd in its managed Python. Repeat this in each session.")
    return(invisible(target))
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
  run <- function() system2(program, shQuote(arguments), stdout = output, stderr = output)
  with_variables(c(LD_LIBRARY_PATH = library_path()), suppressWarnings(run())) == 0
}

# R puts the system's folders first on this path. A Python from pyenv or the like would then load
# the system's libpython in place of its own, and pip would have no SSL. The loader still searches
# those folders, but last.
library_path <- function() {
  folders <- strsplit(Sys.getenv("LD_LIBRARY_PATH"), ":", fixed = TRUE)[[1]]
  paste(folders[!grepl("^(/usr)?/lib(64|/[^/]+-linux-[^/]+)?/?$", folders)], collapse = ":")
}

run_step <- function(program, arguments, fix) {
  if (!succeeds(program, arguments, output = "")) {
    command <- paste(shQuote(c(program, arguments)), collapse = " ")
    refuse("MissingDependencyError", "This command failed: ", command, "\n", fix)
  }
}
