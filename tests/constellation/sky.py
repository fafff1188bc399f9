"""What places see by skyfield's own frames and angles, apart from the code under test."""

import numpy as np
from skyfield.api import EarthSatellite, load, wgs84
from skyfield.nutationlib import iau2000b_radians

from starveri.constellation.elements import shell_records


def sky_of(scenario, places, times_s):
    """For each place, the range in km to each satellite at each time; infinite if out of view."""
    timescale, ground = load.timescale(), scenario.ground
    moments = timescale.from_datetime(scenario.start) + np.asarray(times_s, dtype=float) / 86400
    moments._nutation_angles_radians = iau2000b_radians(moments)  # skyfield's own tip for speed
    records = [r for shell in scenario.shells for r in shell_records(shell, scenario.start)]
    tracks = [EarthSatellite.from_satrec(record, timescale).at(moments) for record in records]
    tracks_km, ranges_km = np.array([track.xyz.km for track in tracks]), {}
    for place in places:
        site = wgs84.latlon(place.lat_deg, place.lon_deg, place.elevation_m)
        line_km = tracks_km - site.at(moments).xyz.km
        range_km = np.linalg.norm(line_km, axis=1)
        up_km = (line_km * site.rotation_at(moments)[2]).sum(axis=1)
        least_deg = place.min_elevation_deg
        if least_deg is None:
            least_deg = 0 if ground.max_range_km else ground.min_elevation_deg
        in_view = np.degrees(np.arcsin(up_km / range_km)) >= least_deg
        in_view &= range_km <= (ground.max_range_km or np.inf)
        ranges_km[place] = np.where(in_view, range_km, np.inf)
    return ranges_km
