"""The lake: where each table lives, its schema, and how a run is published."""
