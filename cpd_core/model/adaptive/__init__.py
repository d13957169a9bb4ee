"""Method `adaptive`, the default. docs/adaptive.md gives its equations."""
