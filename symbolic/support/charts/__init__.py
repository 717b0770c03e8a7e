"""Charts: one description, drawn by matplotlib for a user and as SVG for a page."""
