import platform
import sys


def is_debian():
    """Only there can `scripts/test` install Chromium, and fetch Debian's kernel."""
    return sys.platform == "linux" and platform.freedesktop_os_release()["ID"] == "debian"
