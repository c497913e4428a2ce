"""Size limits, checked before anything of that size is allocated."""

from klspec.errors import InputError

MAX_FILE_BYTES = 32 * 2**20
MAX_RAYS = 100_000
MAX_BINS = 5_000
MAX_MATRIX_ENTRIES = 30_000_000
MAX_LINES = 200_000
MAX_CELLS = 2_000_000
MAX_COLUMNS = 256
MAX_MATERIALS = 64
MAX_SPECTRUM_POINTS = 100_000
MAX_SCAN_VALUES = 10_000_000_000
MAX_LISTED_FRAMES = 10_000_000
# How many fits of a scan are in memory at once, unless the user says otherwise.
CHUNK_FITS = 16384
# The same for the readings of a scan that is corrected.
CHUNK_READINGS = 2**22


def check_matrix_size(rays: int, bins: int) -> None:
    if rays > MAX_RAYS:
        raise InputError(f"{rays:,} rays exceed the limit of {MAX_RAYS:,}; average repeated rays first")
    if bins > MAX_BINS:
        raise InputError(f"{bins:,} energy bins exceed the limit of {MAX_BINS:,}; use wider bins")
    if rays * bins > MAX_MATRIX_ENTRIES:
        raise InputError(
            f"{rays:,} rays × {bins:,} bins exceed the limit of {MAX_MATRIX_ENTRIES:,} matrix entries; "
            "use wider bins or average repeated rays"
        )
