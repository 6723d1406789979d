"""Results for people: figures and the HTML page."""
