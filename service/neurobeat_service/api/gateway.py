"""Ingest over a websocket."""

from fastapi import APIRouter

router = APIRouter(tags=["feeds"])
