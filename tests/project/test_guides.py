import re

import pytest

from tests.support.guides import GUIDES, with_real_output
from tests.support.servers import ROOT

NUMBER = r"[-+]?\d+(?:\.\d+)?"


@pytest.mark.parametrize("guide", GUIDES, ids=lambda guide: guide.name)
def test_a_guide_shows_what_its_commands_print(tmp_path, guide):
    """Another processor may round the last digit another way."""
    shown, real = guide.read_text(), with_real_output(guide.read_text(), tmp_path)
    assert re.sub(f"{NUMBER}|─", " ", real).split() == re.sub(f"{NUMBER}|─", " ", shown).split()
    numbers = [list(map(float, re.findall(NUMBER, text))) for text in (real, shown)]
    assert numbers[0] == pytest.approx(numbers[1], rel=0.05, abs=0.11)


def test_the_readme_opens_with_the_output_of_a_guide():
    opening = (ROOT / "README.md").read_text().partition("```console\n")[2].partition("```")[0]
    assert opening in (ROOT / "docs/guides/slow.md").read_text()
