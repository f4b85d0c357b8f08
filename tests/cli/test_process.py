"""What only a process of its own can show."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import krcd

TEST = ["test", "study.csv", "y ~ t + age"]
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and pipes")


@pytest.fixture
def start(study, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(krcd.__file__).parents[1]), prepend=os.pathsep)
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)

    def start(*arguments, python=("-m", "krcd"), **options):
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, *python, *arguments], **(streams | options))

    return start


def finish(process):
    out, err = process.communicate(timeout=120)
    return process.returncode, out, err


@pytest.mark.parametrize(
    ("line", "shown"),
    [("--version", f"krcd {krcd.__version__}\n"), ("power --help", "usage: krcd power")],
)
def test_help_and_version_import_nothing_heavy(start, line, shown):
    status, out, imports = finish(start(*line.split(), python=("-X", "importtime", "-m", "krcd")))
    assert (status, out[: len(shown)]) == (0, shown)
    assert "krcd.cli" in imports
    assert "numpy" not in imports


def test_the_demo_needs_no_extra(start):
    extras = ["matplotlib", "pyarrow", "openpyxl", "pyreadstat", "dask", "rpy2", "polars"]
    script = (
        f"import sys; sys.modules.update(dict.fromkeys({extras})); from krcd.cli import main; "
        f"print(main(['demo']), main({[*TEST, '--report', 'out.html']}))"
    )
    _, out, err = finish(start(python=("-c", script)))
    assert "2. A wrong estimate, flagged and calibrated" in out
    assert out.endswith("0 1\n")
    assert "pip install matplotlib" in err


@posix
def test_a_closed_pipe_ends_quietly_and_the_report_is_kept(start, monkeypatch):
    # Any figure made through pyplot would fail to load this backend.
    monkeypatch.setenv("MPLBACKEND", "module://absent")
    reader, writer = os.pipe()
    os.close(reader)
    process = start(*TEST, "--method", "paper", "--report", "out.html", stdout=writer)
    os.close(writer)
    status, _, err = finish(process)
    assert status == 141
    assert "Error" not in err
    assert Path("out.html").read_text(encoding="utf-8").endswith("</html>\n")


def test_ctrl_c_inside_generated_code_gives_the_same_status(tmp_path):
    # Importing a dataclass runs such code.
    (tmp_path / "pressed.py").write_text(
        "import krcd.cli\n"
        "krcd.cli._run = lambda argv: exec('raise KeyboardInterrupt')\n"
        "raise SystemExit(krcd.cli.main([]))\n"
    )
    run = subprocess.run([sys.executable, "-m", "pressed"], cwd=tmp_path, capture_output=True)
    assert run.returncode == 130


@posix
def test_ctrl_c_is_one_line_and_leaves_no_file(start):
    line = ["power", "study.csv", "y ~ t * age", "--runs", "99999", "--report", "out.html"]
    # A test run in the background would pass on that it ignores the signal.
    process = start(*line, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    try:
        # The formula's warning shows that the work has begun.
        next(text for text in process.stderr if text.startswith("krcd: warning"))
        process.send_signal(signal.SIGINT)
        assert finish(process) == (130, "", "krcd: interrupted\n")
    finally:
        process.kill()
    assert os.listdir() == ["study.csv"]
