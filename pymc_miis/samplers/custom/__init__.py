"""Users' proposals."""
