"""The program that the package carries: as the command `shflbw`, and behind `run`."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Mapping
from importlib import resources
from typing import IO, Any, NoReturn

from shflbw._errors import InputError

_STATUS_BAD_INPUT = 2
_ERROR_PREFIX = "error: "


def _program() -> str:
    return str(resources.files("shflbw") / "bin" / "shflbw")


def main() -> NoReturn:
    # Python ignores these, and the program would inherit that.
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    os.execv(_program(), ["shflbw", *sys.argv[1:]])


def _relay(lines: Iterable[str], log: IO[str]) -> str:
    """Passes the program's log on, and returns the error that ends it, if there is one."""
    error = ""
    for line in lines:
        if error or line.startswith(_ERROR_PREFIX):
            error += line
        else:
            log.write(line)
            log.flush()
    return error.removeprefix(_ERROR_PREFIX).rstrip()


def _as_plain(value: object) -> object:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):  # NumPy's and PyTorch's numbers.
        return value.tolist()
    raise InputError(f"a setting must be a number, text, path, list or dict, not {value!r}")


def _as_yaml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, default=_as_plain)


def run(
    config: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    set: Mapping[str, object] | None = None,
    *,
    resume: bool = False,
    threads: int | None = None,
    log: IO[str] | None = None,
) -> dict[str, Any]:
    """Does what `shflbw run` does, and returns the contents of its summary.json.

    `set` overrides keys of the config, such as {"prune.sparsity": 0.9}. Progress goes to `log`, or
    to standard error. The run has a process of its own, so Ctrl-C stops it in any phase. During
    training it first saves a checkpoint, from which `resume=True` goes on.
    """
    command = [_program(), "run", "--json"]
    if out is not None:
        command += ["--out", os.path.abspath(out)]
    for key, value in (set or {}).items():
        command += ["--set", f"{key}={_as_yaml(value)}"]
    if resume:
        command.append("--resume")
    if threads is not None:
        command += ["--threads", str(threads)]
    command += ["--", os.fspath(config)]
    log = log or sys.stderr

    with (
        tempfile.TemporaryFile() as summary,
        subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=summary,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="backslashreplace",
        ) as process,
    ):
        assert process.stderr is not None
        try:
            error = _relay(process.stderr, log)
            status = process.wait()
        except KeyboardInterrupt:
            # A terminal signals the program too, but a notebook does not.
            process.send_signal(signal.SIGINT)
            farewell = _relay(process.stderr, log).replace("add --resume", "pass resume=True")
            process.wait()
            raise KeyboardInterrupt(farewell) from None
        finally:
            process.kill()
        if status == _STATUS_BAD_INPUT:
            raise InputError(error)
        if status != 0:
            raise RuntimeError(error or f"the run was ended by {signal.strsignal(abs(status))!r}")
        summary.seek(0)
        return json.load(summary)
