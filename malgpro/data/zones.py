"""Place local times on one clock, across changes to and from daylight saving."""

import re
from datetime import datetime, timezone
from zoneinfo import ZoneInfo

from malgpro.data.timestamps import ZONE_LABEL
from malgpro.errors import InputError

OFFER_TIMEZONE = 'pass the zone of the local times, as in timezone="Europe/Berlin"'

# Where to look up a label such as CEST or EDT, unless timezone= is given.
_USUAL_ZONES = (
    "Europe/Berlin Europe/Helsinki Europe/Lisbon Europe/London Australia/Sydney Asia/Tokyo "
    "America/New_York America/Chicago America/Denver America/Los_Angeles"
)


def find_zone(name: str | None, text: str, source: str) -> ZoneInfo | None:
    """Return the zone called `name`, or else the one whose labels `text` holds, or None if it holds none."""
    if name is not None:
        try:
            return ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise InputError(f'{source}: timezone={name!r} is unknown; expected a name like "Europe/Berlin".') from None
    labels = set(re.findall(rf"\b{ZONE_LABEL}\b", text)) - {"GMT"}
    if not labels:
        return None
    for zone in map(ZoneInfo, _USUAL_ZONES.split()):
        if labels <= _offsets(zone, datetime.now().year).keys():
            return zone
    raise InputError(f"{source}: cannot tell which time zone has {', '.join(sorted(labels))}; {OFFER_TIMEZONE}.")


def localise(
    moments: list[datetime], labels: list[str | None], zone: ZoneInfo | None, source: str
) -> list[datetime | None]:
    """Give a fixed UTC offset to each of the ascending `moments` that has none. One that the clocks skip is None.

    A time that comes twice is told by its label, or else by the order of the rows.
    """
    placed: list[datetime | None] = []
    latest = datetime.min.replace(tzinfo=timezone.utc)
    for moment, label in zip(moments, labels, strict=True):
        if moment.tzinfo is None and label:
            offset = zone and _offsets(zone, moment.year).get(label.upper())
            if offset is None:
                raise InputError(f"{source}: {label.upper()} is no time of the zone {zone}; {OFFER_TIMEZONE}.")
            moment = moment.replace(tzinfo=offset)
        elif moment.tzinfo is None and zone:
            first, second = (moment.replace(tzinfo=_offset(moment.replace(tzinfo=zone, fold=fold))) for fold in (0, 1))
            if second < first:
                placed.append(None)
                continue
            moment = first if first > latest else second
        placed.append(latest := moment)
    return placed


def _offset(moment: datetime) -> timezone:
    # Python subtracts two times of one ZoneInfo as if the clocks never changed.
    return timezone(moment.replace(tzinfo=timezone.utc) - moment)


def _offsets(zone: ZoneInfo, year: int) -> dict[str | None, timezone]:
    """Return the offsets of winter and of summer, by their labels."""
    return {day.tzname(): _offset(day) for day in (datetime(year, month, 1, tzinfo=zone) for month in (1, 7))}
