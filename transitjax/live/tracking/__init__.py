"""Where each bus is, and when it will reach its next stops."""
