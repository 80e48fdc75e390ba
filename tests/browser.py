"""Opens a page in Chromium."""

import os
import subprocess


def in_chromium(page, profile, *actions):
    flags = "headless enable-unsafe-swiftshader use-angle=swiftshader disable-quic no-first-run disable-sync"
    flags += " disable-background-networking disable-component-update enable-logging=stderr virtual-time-budget=20000"
    flags += " no-sandbox" * (os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={profile}", *actions]
    return subprocess.run([*command, page.as_uri()], capture_output=True, text=True, check=True, timeout=300)
