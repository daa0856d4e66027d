"""The command line in this process, which spares each test the imports."""

import contextlib
import io
from subprocess import CompletedProcess
from unittest import mock

from cellwatch.cli.main import main


def cellwatch(*words):
    words, out, err = ["cellwatch", *map(str, words)], io.StringIO(), io.StringIO()
    code = 0
    with (
        mock.patch("sys.argv", words),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            code = stop.code
    return CompletedProcess(words, code, out.getvalue(), err.getvalue())
