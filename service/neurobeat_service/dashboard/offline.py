"""A page that is one file, and opens offline."""

from html import escape


def offline_page(title: str, body_html: str) -> str:
    return f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>{body_html}</html>'
