"""Files, places and areas in; a checked, frozen `Scenario` out. All input checking is here."""
