"""The commands of a page, and what they print. `python -m tests.support.guides` writes that into the guides anew."""

import re
import shlex
import subprocess
import tempfile
from pathlib import Path

from tests.support.servers import ROOT, cli

GUIDES = sorted(ROOT.glob("docs/guides/*.md"))
_COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ |```).*\n)*)", re.MULTILINE)


def with_real_output(text, folder):
    def run(match):
        command, _, file = match[1].replace("\\\n", "").partition(" > ")
        program, *arguments = shlex.split(command)
        if program == "queuesight":
            done = cli(*arguments, cwd=folder)
        else:
            done = subprocess.run([program, *arguments], cwd=folder, capture_output=True, text=True)
        assert done.returncode == 3 * done.stdout.startswith("Dearer"), done.stderr
        if file:
            (folder / file).write_text(done.stdout)
        shown = [] if file else done.stdout.rstrip().splitlines()
        return "".join(f"{line.rstrip()}\n" for line in [f"$ {match[1]}", *shown])

    return _COMMAND.sub(run, text)


if __name__ == "__main__":
    for guide in GUIDES:
        with tempfile.TemporaryDirectory() as scratch:
            guide.write_text(with_real_output(guide.read_text(), Path(scratch)))
