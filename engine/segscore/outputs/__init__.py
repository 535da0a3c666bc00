"""The files that jobs write, and what their summaries say of them."""
