"""The shipped studies. Each uses public names only, so each is an example to copy."""
