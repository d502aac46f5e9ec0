"""Files, uploaded and watched."""

from fastapi import APIRouter

router = APIRouter(tags=["feeds"])
