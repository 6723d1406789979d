"""The best response to an incident, chosen on futures that start from what the control room knows."""
