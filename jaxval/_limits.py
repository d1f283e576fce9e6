"""The largest inputs that jaxval accepts. Each is well above real use, and is checked before any work starts."""

MAX_PATHS = 1_000_000_000
MAX_YEARS = 100
MAX_DAYS = 366 * MAX_YEARS
MAX_FILE_BYTES = 2 * 1024**3
MAX_ROWS = 20_000_000
FIRST_YEAR, LAST_YEAR = 1800, 2250
MAX_SCENARIOS = 100
MAX_ASSETS = 200
