"""Routes for the dashboard's static files. The files contain no data, so they need no token."""

from fastapi import FastAPI
from fastapi.responses import FileResponse, Response
from fastapi.staticfiles import StaticFiles
from starlette.types import Scope

from neurobeat_service.dashboard.assets import STATIC, UPLOT
from neurobeat_service.dashboard.catalogue import CATALOGUE_PATH, catalogue_script

_CONTENT_SECURITY_POLICY = (
    "default-src 'self'",
    "img-src 'self' data:",  # The figures of studies are data URLs.
    "object-src 'none'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_CONTENT_SECURITY_POLICY),
    "Referrer-Policy": "no-referrer",
    # The browser revalidates at each load, so that no page mixes the modules of two versions.
    "Cache-Control": "no-cache",
}


class _DashboardFiles(StaticFiles):
    """Static files that are served with the dashboard's security and cache headers."""

    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        response.headers.update(_HEADERS)
        return response


def add_dashboard(app: FastAPI) -> None:
    """Serve the dashboard's page at the root, and its scripts and styles below it."""

    @app.get("/", include_in_schema=False)
    async def ward_page() -> FileResponse:
        return FileResponse(STATIC / "index.html", headers=_HEADERS)

    @app.get(f"/static/{CATALOGUE_PATH}", include_in_schema=False)
    async def catalogue() -> Response:
        return Response(catalogue_script(), headers=_HEADERS, media_type="text/javascript")

    app.mount("/static", _DashboardFiles(directory=STATIC))
    app.mount("/uplot", _DashboardFiles(directory=UPLOT))
