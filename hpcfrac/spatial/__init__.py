"""What a space offers, and each kind of space. Nothing above this package names a kind."""
