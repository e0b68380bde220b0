"""Release 0.1.0, installed beside the present code, on the same libraries."""

import subprocess
import sys
import tempfile

from tests.support.servers import ROOT

COMMIT = "8223681"


def command():
    home = ROOT / ".tools" / COMMIT
    script = home / "queuesight-0.1.0"
    if not script.exists():
        with tempfile.TemporaryDirectory() as source:
            archive = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, check=True, capture_output=True).stdout
            subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
            subprocess.run(
                [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", home, source], check=True
            )
        script.write_text(f'#!/bin/sh\nPYTHONPATH="{home}" exec "{sys.executable}" -m queuesight "$@"\n')
        script.chmod(0o755)
    return script
