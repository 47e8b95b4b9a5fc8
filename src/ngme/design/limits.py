"""How large a design may be."""

from ngme.errors import DataError

MAX_COLUMNS = 300
MAX_EFFECTS = 30
MAX_CELLS = 500_000_000


def check_size(rows: int, fixed: int, effects: int, hint: str = "") -> None:
    if fixed > MAX_COLUMNS or effects > MAX_EFFECTS or rows * (fixed + effects) > MAX_CELLS:
        raise DataError(
            f"the design would have {rows:,} rows, {fixed:,} fixed and {effects:,} random columns; the limits are "
            f"{MAX_COLUMNS} fixed, {MAX_EFFECTS} random and {MAX_CELLS:,} cells{hint}"
        )
