"""FHIR R4 Observations."""

from fastapi import APIRouter

router = APIRouter(tags=["fhir"])
