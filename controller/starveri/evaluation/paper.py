"""The figures that the StarVeri paper (ICNP 2024) states. They are shown, and feed nothing."""

# By constellation and area, for theta = 1, 2 and 3.
INFLATION_PERCENT = {
    ("Starlink", "Egypt"): (12.44, 23.31, 36.41),
    ("Starlink", "North Korea"): (3.63, 5.44, 9.01),
    ("Kuiper", "Egypt"): (10.60, 15.67, 24.73),
    ("Kuiper", "North Korea"): (2.37, 3.04, 4.35),
}
MEAN_THRESHOLD_MS = {("Starlink", "North Korea"): 75.0}  # "about", at every theta

# The paper does not say under which constellation or f it found these.
ALIBI_FALSE_POSITIVE_PERCENT = {"Egypt": 38.7}
ALIBI_FALSE_NEGATIVE_PERCENT = {"Egypt": 27.3}
ALIBI_PAIRS_WITH_A_RELAY = {"North Korea": 112}
ALIBI_MOST_INFLATION_PERCENT = {("Egypt", 0.5): 156.54, ("North Korea", 0.5): 175.49}
STARVERI_ERROR_PERCENT = 0.0  # "accuracy reaches 100 %"

GOODPUT_GAIN_PERCENT = {"ICING": 110.16, "OPT": 43.53, "EPIC": 11.33}  # 30 hops, 1,024 B, 2 relays

# By the number of relays.
TIMED_PATH_HOPS = {0: 35, 1: 32, 2: 34}
VERIFICATION_US = {"starveri": {0: 172, 1: 308, 2: 550}, "epic": {0: 6241, 1: 5820, 2: 6062}}
LOADED_VERIFICATION_MS = {0: 86, 1: 92, 2: 134}  # the mean from 700 to 1,000 flows

PATH_INTERVAL_S = {("Starlink", "Egypt"): 26.2, ("Kuiper", "Egypt"): 26.7}
LONGEST_PATH_INTERVAL_S = {("Starlink", "Egypt"): 124, ("Kuiper", "Egypt"): 148}
NLRP_SLOTS_INTERVAL_S = {("Starlink", "Egypt"): 260.70}  # of its "up and bottom planes"
TWO_RELAYS_PERCENT = {("Starlink", "Egypt", 1): 29.6}

# StarryNet, on which the paper ran, moves signals at this share of c and uses this Walker phasing.
STARRYNET_SHARE_OF_C = 0.587
STARRYNET_PHASING = 18
