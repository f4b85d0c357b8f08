test_that("krcd is installed from a path or a git URL, and never by name", {
  folder <- withr::local_tempdir()
  expect_error(krcd_install(folder), "pyproject.toml", class = "krcd_option_error")
  expect_error(krcd_install("krcd"), "never installed by name")
  expect_error(krcd_install(), "never installed by name")
  file.create(file.path(folder, "pyproject.toml"))
  expect_equal(pip_requirement(folder), paste0(normalizePath(folder), "[plot]"))
  expect_equal(pip_requirement("file:///krcd@v1"), "krcd[plot] @ git+file://localhost/krcd@v1")
  expect_equal(pip_requirement("git@a.invalid:b.git"), "krcd[plot] @ git+ssh://git@a.invalid/b.git")
})

test_that("RETICULATE_PYTHON chooses where to install, and a failure gives the command", {
  skip_on_os("windows")
  folder <- withr::local_tempdir("a b'")
  file.create(file.path(folder, "pyproject.toml"))
  python <- file.path(folder, "python")
  writeLines(c("#!/bin/sh", "printf '%s\\n' \"$@\" > \"$0.log\"", "exit $STATUS"), python)
  Sys.chmod(python, "755")
  withr::local_envvar(RETICULATE_PYTHON = python, STATUS = "0")
  expect_message(krcd_install(folder), "krcd is installed")
  expected <- c("-m", "pip", "install", "--upgrade", pip_requirement(folder))
  expect_equal(readLines(paste0(python, ".log")), expected)
  withr::local_envvar(STATUS = "1")
  expect_error(krcd_install(folder), "This command failed: .*pip.*install")
})

test_that("pip runs without the system folders that R puts on the library path", {
  skip_on_os(c("windows", "mac"))
  path <- "/usr/lib/R/lib:/usr/lib/x86_64-linux-gnu:/usr/lib64:/opt/python/lib"
  withr::local_envvar(LD_LIBRARY_PATH = path)
  expect_true(succeeds("sh", c("-c", "test $LD_LIBRARY_PATH = /usr/lib/R/lib:/opt/python/lib")))
  expect_equal(Sys.getenv("LD_LIBRARY_PATH"), path)
})
