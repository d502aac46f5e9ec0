"""Serves the pages. They hold no data, so they need no token."""

from fastapi import FastAPI
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

from neurobeat_service.dashboard.assets import STATIC, UPLOT

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


def add_dashboard(app: FastAPI) -> None:
    @app.get("/", include_in_schema=False)
    async def ward_page() -> FileResponse:
        return FileResponse(STATIC / "index.html", headers=_HEADERS)

    app.mount("/static", StaticFiles(directory=STATIC))
    app.mount("/uplot", StaticFiles(directory=UPLOT))
