"""An earlier release, installed beside the present code, on the same libraries."""

import subprocess
import sys
import tempfile

from tests.support.servers import ROOT

COMMITS = {"0.2.0": "3d74326"}


def home(version):
    folder = ROOT / ".tools" / COMMITS[version]
    if not (folder / "queuesight").exists():
        with tempfile.TemporaryDirectory() as source:
            archive = subprocess.run(["git", "archive", folder.name], cwd=ROOT, check=True, capture_output=True).stdout
            subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
            subprocess.run(
                [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", folder, source], check=True
            )
    return folder


def command(version):
    script = home(version) / f"queuesight-{version}"
    if not script.exists():
        script.write_text(f'#!/bin/sh\nPYTHONPATH="{script.parent}" exec "{sys.executable}" -m queuesight "$@"\n')
        script.chmod(0o755)
    return script
