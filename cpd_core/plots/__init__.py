"""`cpd check`: from a file of farms to a verdict for each."""
