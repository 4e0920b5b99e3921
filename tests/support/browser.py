"""Laying a page out in headless Chromium."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

_NAMES = ["chromium", "chromium-browser", "google-chrome", "google-chrome-stable"]
_FLAGS = [
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
    "--disable-background-networking", "--disable-component-update",
]  # fmt: skip

# Each view is a frame of its own width, measured from outside since the report allows no script.
_MEASURE = """
function measure(frame) {
  const page = frame.contentDocument, width = page.documentElement.clientWidth;
  const elements = [...page.body.querySelectorAll("*")].filter(e => !e.closest("svg"));
  const clipped = elements.filter(element => {
    const box = element.getBoundingClientRect();
    const spills = element.clientWidth && element.scrollWidth > element.clientWidth + 1;
    return box.width && (box.left < -1 || box.right > width + 1 || spills);
  });
  return {
    width,
    overflow: page.documentElement.scrollWidth - width,
    clipped: clipped.map(element => element.outerHTML.slice(0, 120)),
    tags: [...new Set([...page.querySelectorAll("*")].map(element => element.localName))],
    text: page.body.innerText,
    images: [...page.images].map(i => ({loaded: i.naturalWidth > 0, width: i.clientWidth})),
  };
}
window.onload = () => {
  const found = [...document.querySelectorAll("iframe")].map(measure);
  document.body.innerHTML = "<pre></pre>";
  document.querySelector("pre").textContent = JSON.stringify(found);
};
"""


def chromium(folder, *arguments):
    browser = next(filter(None, map(shutil.which, _NAMES)), None)
    if browser is None:
        pytest.skip("Chromium is not on the PATH")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *_FLAGS, *as_root, f"--user-data-dir={folder / 'profile'}", *arguments]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def as_printed(page):
    """With the rules for paper in force, and those for screens not."""
    assert "@media print" in page
    return page.replace("@media screen", "@media speech").replace("@media print", "@media all")


def laid_out(views, folder):
    """For each pair of page and width in pixels, what the browser made of it."""
    frames = "".join(
        f'<iframe scrolling="no" width="{width}" srcdoc="{html.escape(page)}"></iframe>'
        for page, width in views
    )
    file = folder / "views.html"
    file.write_text(
        f'<!doctype html><meta charset="utf-8"><script>{_MEASURE}</script>{frames}',
        encoding="utf-8",
    )
    shown = chromium(folder, "--dump-dom", file.as_uri())
    return json.loads(html.unescape(re.search("<body><pre>(.*)</pre>", shown, re.S)[1]))
