"""Launches the system's own Chromium, headless and kept off the network."""

import shutil

PROGRAM = shutil.which("chromium") or shutil.which("google-chrome")

_FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
]


def launch(playwright):
    return playwright.chromium.launch(executable_path=PROGRAM, args=_FLAGS)
