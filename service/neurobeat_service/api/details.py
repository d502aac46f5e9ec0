"""What lies behind a window's numbers."""

from fastapi import APIRouter

router = APIRouter(tags=["beds"])
