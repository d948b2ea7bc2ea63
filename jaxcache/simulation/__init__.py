"""Caches, requests and protocols on the engine: a folder for studies of delay, and one for studies of cost."""
