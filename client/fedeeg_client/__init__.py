"""Everything that touches patients. It runs inside a hospital."""
