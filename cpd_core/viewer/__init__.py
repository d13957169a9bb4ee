"""The map in a browser: its layers, its server and its page."""
