"""The papers' studies on a stay."""

from fastapi import APIRouter

router = APIRouter(tags=["studies"])
