"""The dossier: the evidence behind each verdict, as one HTML file."""
