"""What the user states, and its checked, symbolic form."""
