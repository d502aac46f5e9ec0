"""The HTTP and websocket API: the FastAPI app, its authentication and limits, and its routes."""
