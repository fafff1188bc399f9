"""Names, lists of stations, tables of pairs and delay traces in; places and flows out."""
