"""The report as a browser lays it out."""

import json
import os
import re
import shutil
import subprocess
from html import escape, unescape

import pytest

from tests.campaign.runs import report, work
from tests.support import write_config

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
QUIET = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)
# A frame gives the page any width, whereas a window has a least one.
FRAME = """<iframe style="width: {width}px; height: {height}px; border: 0" srcdoc="{page}"></iframe>
<pre></pre><script>
onload = () => {{
  const page = frames[0].document
  document.querySelector("pre").textContent = JSON.stringify({{
    first: page.querySelector("h2").textContent,
    answers: [...page.querySelectorAll(".answer")].map((answer) => answer.textContent),
    answersEnd: page.querySelector("#answers").getBoundingClientRect().bottom,
    loaded: [...page.images].map((image) => image.complete && image.naturalWidth > 100),
    width: page.documentElement.clientWidth,
    scrollWidth: page.documentElement.scrollWidth,
  }})
}}
</script>"""
pytestmark = [
    pytest.mark.skipif(not BROWSER, reason="Chromium is not on the PATH"),
    pytest.mark.xdist_group("browser"),
]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("browser")
    parameters = {"fit": ["r"], "simulations": 6, "iterations": 1}
    config = write_config(folder, mask={"border_deg": 0.2}, parameters=parameters)
    out = folder / ("a_long_name_" * 6)
    assert work(config, out)[1] == 0
    report(out)
    return out


def laid_out(page, folder, width, height):
    frame = FRAME.format(page=escape(page), width=width, height=height)
    (folder / "frame.html").write_text(f'<meta charset="utf-8">{frame}')
    command = [BROWSER, *QUIET.split(), f"--user-data-dir={folder}/profile", "--dump-dom"]
    command += ["--no-sandbox"] * (os.geteuid() == 0)  # it does not start as root otherwise
    done = subprocess.run(
        [*command, (folder / "frame.html").as_uri()], capture_output=True, text=True, timeout=200
    )
    return json.loads(unescape(re.findall(r"<pre>(\{.*?\})</pre>", done.stdout)[-1]))


@pytest.mark.parametrize(("width", "height"), [(1280, 720), (360, 740)], ids=["desktop", "phone"])
def test_the_answers_lead_every_figure_loads_and_nothing_scrolls_sideways(
    run, tmp_path, width, height
):
    found = laid_out((run / "report.html").read_text(), tmp_path, width, height)
    assert found["first"] == "Answers" and 0 < found["answersEnd"] < height
    r, removed, gain = found["answers"]
    assert r.startswith("r = ") and "lensing B power is removed" in removed and "σ(r)" in gain
    assert found["loaded"] == [True] * len(list(run.glob("figures/*.png"))) and found["loaded"]
    assert width - 20 < found["scrollWidth"] <= found["width"] <= width
