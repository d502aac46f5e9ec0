"""The API's routes, with their request and reply models, in one module for each topic.

The names of route functions and models are public: they are the operation ids and schema names in /openapi.json. Their
docstrings are the descriptions there.
"""
