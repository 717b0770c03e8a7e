"""What every layer uses: errors, checks, display and stored files."""
