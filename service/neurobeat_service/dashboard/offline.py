"""A page that is one file, and opens offline."""

import base64
import hashlib
from html import escape
from importlib.metadata import version
from pathlib import Path
from string import Template

from neurobeat_service import DISCLAIMER
from neurobeat_service.dashboard.assets import STATIC


def offline_page(title: str, body_html: str, *, style: str = "", script: str = "") -> str:
    """The title is also the page's heading. The page can fetch nothing, and run nothing but `script`, a module."""
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return Template(beside("offline.html")).substitute(
        title=escape(title),
        scripts=f"'sha256-{digest}'" if script else "'none'",
        style=style + beside("offline.css") + beside("paper.css"),
        icon=(STATIC / "icon.svg").read_text("utf-8"),
        notice=escape(DISCLAIMER),
        body=body_html,
        footer=f"Made by neurobeat {version('neurobeat')}.",
        script=f'<script type="module">{script}</script>' if script else "",
    )


def beside(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")
