"""A stay as a file."""

from fastapi import APIRouter

router = APIRouter(tags=["exports"])
