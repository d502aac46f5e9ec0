"""A stay's report."""

from fastapi import APIRouter

router = APIRouter(tags=["exports"])
