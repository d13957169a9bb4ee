"""Bytes, text and tables, wherever they are kept and however they were saved."""
