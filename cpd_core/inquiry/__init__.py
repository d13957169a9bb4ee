"""Questions put to a source or to a lake. They write nothing."""
