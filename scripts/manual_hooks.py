"""What `mkdocs.yml` adds to MkDocs and to Griffe, which reads the docstrings."""

import io
import re
from contextlib import redirect_stdout, suppress

import griffe


def on_page_markdown(markdown, **_):
    """Follow each line that is only `qpronto … --help` with what that prints."""
    return re.sub(r"^`qpronto (.+ --help)`$", _with_help, markdown, flags=re.MULTILINE)


def _with_help(line):
    from torch_qpronto.cli.flags import parser

    with redirect_stdout(io.StringIO()) as printed, suppress(SystemExit):
        parser().parse_args(line[1].split())
    return f"{line[0]}\n\n```text\n{printed.getvalue()}```"


class HideAny(griffe.Extension):
    """Most arguments take anything like an array, and `Any` would tell a reader nothing."""

    def on_function_instance(self, *, func, **_):
        for parameter in func.parameters:
            if str(parameter.annotation) == "Any":
                parameter.annotation = None
