"""Reading a scenario: from its keys and its sweep to the model of each point."""
