"""Controllers, and the builder that they share."""
