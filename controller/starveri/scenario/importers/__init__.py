"""Other emulators' configurations in; the keys of a scenario file out."""
