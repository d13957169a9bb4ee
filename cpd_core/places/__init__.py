"""Results as shapes: the areas of zones, and patches of loss."""
