"""The error in space: its estimate, and the choice of a grid that meets a tolerance."""
