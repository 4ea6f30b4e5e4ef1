"""Tables that hold each time once for each of several labels, such as the auctions of one market."""

import statistics
from collections import Counter
from dataclasses import replace

from malgpro.data.cells import shown
from malgpro.data.numbers import parse_number
from malgpro.data.table import Table
from malgpro.messages import note


def merge_repeats(table: Table, clock: int, wanted: int, decimal: str | None) -> Table:
    """Keep one of the rows that differ only in their labels, and refuse them if their values differ too.

    Most times must repeat, which the hour in which the clocks are put back does not bring about.
    """
    counts = Counter(times := table.column(clock))
    copies = statistics.median_low(counts.values())
    others = [c for c in range(table.width) if c not in (clock, wanted)] if copies > 1 else []
    few = [c for c in others if len(set(table.column(c))) <= copies]
    labels = [c for c in few if len(set(zip(times, table.column(c), strict=True))) > len(counts)]
    if not labels:
        return table
    mark = decimal or table.find_mark([wanted]) or "."
    seen, kept = Counter[tuple[str, ...]](), dict[tuple[str, int], int]()
    for row, (_, cells) in enumerate(table.rows):
        # A time that comes again under the same labels is another time, or a fault for a later check.
        seen[key := tuple(cells[c] for c in (clock, *labels))] += 1
        first = table.rows[kept.setdefault((cells[clock], seen[key]), row)]
        one, other = first.cells[wanted], cells[wanted]
        if one != other and ((number := parse_number(one, mark)) is None or number != parse_number(other, mark)):
            apart = table.describe(c for c in labels if cells[c] != first.cells[c])
            raise table.error(
                row,
                wanted,
                f"the time {shown(cells[clock])} has {shown(other)} here and {shown(one)} in row {first.line}; "
                f"expected one value. The rows are told apart by {apart}. Keep those with one of its labels.",
            )
    note(f"{table.source} repeats its times for each label in {table.describe(labels)}, with the same values.")
    return replace(table, rows=[table.rows[row] for row in kept.values()])
