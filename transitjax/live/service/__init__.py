"""The commands and the web service that give advice, and a simulated agency to try them on."""
