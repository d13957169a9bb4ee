"""Deployment files, and the local stack."""
