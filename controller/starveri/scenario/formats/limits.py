"""The largest inputs that are read. Each is well above real use, and is checked before the work."""

MAX_FILE_BYTES = 64 * 2**20
MAX_SCENARIO_BYTES = 4 * 2**20  # TOML is slow to parse; long lists belong in CSV files
MAX_TABLE_LINES = 1_100_000  # a spreadsheet's every row, empty ones included
MAX_KVN_LINES = 5_000_000
MAX_KEY_PARTS = 16  # of a dotted TOML key, which takes the square of this in time and memory
MAX_XML_DEPTH = 100
MAX_XML_TAGS = 5_000_000
MAX_ARCHIVE_FILES = 1_000
MAX_SHAPE_RINGS = 10_000  # each hole is tried against each outer ring
MAX_SATELLITES = 200_000
MAX_FLOWS = 100_000
MAX_STATIONS = 100_000
MAX_RELAY_STATIONS = 10_000
MAX_STEPS = 10_000_000
MAX_DURATION_S = 10 * 366 * 86_400
MAX_RISK_AREAS = 1_000
MAX_AREA_POINTS = 1_000_000
MAX_LINGER_S = 86_400
MAX_HANDOVER_OUTAGE_S = 60
MAX_TRAFFIC = 2000  # each is a process or two
MAX_BUFFER_MS = 1000  # an older packet is rejected anyway
MAX_JITTER_MS = 500  # netem's own limit is four times this
MAX_TRACE_DELAY_MS = 10_000
MAX_NAME_LENGTH = 200
MAX_COMBINATIONS = 10_000  # of a sweep
MAX_SWEEP_PARTS = 1_000_000  # each is a file
