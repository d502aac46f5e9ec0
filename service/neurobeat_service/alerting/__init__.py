"""Telling people of alerts: announcements, webhooks, and all that goes by the wall clock."""
