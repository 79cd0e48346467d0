import re
import subprocess
import sys
from pathlib import Path

from tests.processes import PATIENCE_S

EXAMPLES = Path(__file__).parents[2] / "docs/examples"


def output_of(name):
    result = subprocess.run([sys.executable, EXAMPLES / name], capture_output=True, text=True, timeout=2 * PATIENCE_S)
    assert result.returncode == 0, result.stderr
    assert "Traceback" not in result.stderr
    return result.stdout


def test_the_price_feed():
    output = output_of("price_feed.py")
    assert "the close reached chicago, tokyo\n" in output
    first, second = re.findall(r"got 500 ticks from london, and eur closed at (.+)", output)
    assert first == second


def test_the_game():
    output = output_of("game.py")
    assert "paris sent moves to [['tokyo'], ['lima']]" in output
    assert re.search(r"lima sent .* saw those of \['paris'\]", output)
    assert "hermit sent moves to [] and saw those of []" in output
