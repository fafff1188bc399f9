"""Catalogues of real orbits in; shells out, sorted into planes and linked."""
