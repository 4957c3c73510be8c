"""Grouping rows into curves. Two points share a curve only if they differ in no setting but that of the x axis."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from unfolded.errors import UnfoldedError, find_name, spelt
from unfolded.evaluation.results.names import QUANTITIES, SETTINGS, own_label, receiver_name, setting_name, short_paths
from unfolded.evaluation.results.settings import (
    EQUIVALENTS,
    FOLDERS,
    Row,
    Settings,
    added,
    chosen_settings,
    comparable,
    has_numbers,
    is_described,
    is_number,
    parent,
    plainest,
    settings_of,
)
from unfolded.io.results import CONDITIONS, is_measure

LEVELS = EQUIVALENTS[0]
REPEATS = ("seed", *FOLDERS)  # they split a curve only where a point was measured twice
FILES = ("weights", "run", "frame.file", "channel.file")
ALIASES = {
    "antennas": "rx",
    "snr": "snr_db",
    "speed": "speed_kmh",
    "speeds_kmh": "speed_kmh",
    "offset": "cfo",
    "code_rate": "code.rate",
    "receivers": "receiver",
    "waveforms": "waveform",
    **dict.fromkeys(("depth", "layers", "iterations"), "receiver.iterations"),
}
IN_TITLES = (
    "waveform",
    "channel",
    "channel.delay_spread_ns",
    "tx",
    "rx",
    "constellation",
    "code",
    "code.rate",
    "code.message_bits",
)
IF_SET = ("cfo", "rician_k_db", "rx_correlation", "tx_correlation", "carrier_hz", "speed_kmh", "doppler_hz")

Points = list[tuple[Any, Row]]


@dataclass(frozen=True)
class Curve:
    points: Points  # each row with its x, which is None where the setting does not apply, as depth to `genie`
    settings: Settings
    name: str  # of the receiver, with those of its settings that other curves do not share
    link: str  # the same for the link

    @property
    def receiver(self) -> str:
        return self.settings.get("receiver", "").partition("+")[0]

    @property
    def label(self) -> str:
        return ", ".join(filter(None, (self.name, self.link)))


def find_curves(
    rows: Sequence[Row], x: str, ignore: Collection[str] = (), labels: Mapping[str, str] | None = None
) -> list[Curve]:
    """The curves along `x`, in the order of their first rows.

    If `x` is no setting but follows from one, as `pilot_share` or a measure does, the curves run along that setting.

    Args:
        ignore: settings that may change along a curve.
        labels: your own words for a name such as "informed", or for a setting such as "rx=2".
    """
    if _may_follow(rows, x):
        rows = [row for row in rows if is_number(row.get(x))]
        for key in _axes(rows, numeric=True):
            curves = _curves_along(rows, key, ignore, labels)
            if any(len({row[x] for _, row in curve.points}) > 1 for curve in curves):
                return [replace(curve, points=[(row[x], row) for _, row in curve.points]) for curve in curves]
    return _curves_along(rows, x, ignore, labels)


def _curves_along(
    rows: Sequence[Row], x: str, ignore: Collection[str], labels: Mapping[str, str] | None
) -> list[Curve]:
    groups, repeats = [], [key for key in (*added(rows), *REPEATS) if key != x]
    for settings, members in _groups(rows, x, ignore):
        if x not in members[0][0] and not is_described(members[0][1]):
            raise UnfoldedError(
                f"some results do not say their {x}: read them with their config.yaml, or leave them out"
            )
        groups += _without_repeats(settings, members, x, repeats)
    labels = _with_file_names([settings for settings, _ in groups], labels or {})
    curves = []
    for settings, points in groups:
        keys = _differing_keys(settings, groups)
        words = {key: setting_name(key, settings.get(key), labels) for key in keys}
        name = _receiver_name(settings, words, labels)
        link = [text for key, text in words.items() if parent(key) != "receiver"]
        if not is_described(points[0][1]) and any(map(is_described, rows)):
            link.append("other settings unknown")
        if all(is_number(along) for along, _ in points):
            points = sorted(points, key=lambda point: point[0])
        curves.append(Curve(points, settings, name, ", ".join(filter(None, link))))
    return curves


def varying(rows: Sequence[Row]) -> list[str]:
    """The settings that take several values while their `parent` setting stays the same."""
    found, keys, left_out = chosen_settings(rows), [], ("oversampling", *added(rows))
    for key in _keys(found):
        owners = [own.get(parent(key) or "") for own in found]
        pairs = {(owner, own.get(key)) for owner, own in zip(owners, found, strict=True)}
        if len(pairs) > len(set(owners)) and key not in left_out:
            keys.append(key)
    return keys


def swept(rows: Sequence[Row]) -> list[str]:
    """The varying settings that a printed table needs besides its usual columns."""
    usual = ("waveform", "receiver", *LEVELS, "speed_kmh", "doppler_hz", *FOLDERS)
    said = {key for own in comparable(rows, "") for key in own}
    return [key for key in varying(rows) if key in said and key not in usual]


def choose_x(rows: Sequence[Row]) -> str:
    """The SNR or Eb/N0 if it varies, else the setting with the longest curves. Numeric settings are preferred."""
    joining = [key for key in added(rows) if len(_groups(rows, key, ())) < len(rows)]
    return next(iter(_axes(rows, joining)), plainest(settings_of(rows), LEVELS))


def _axes(rows: Sequence[Row], others: Sequence[str] = (), numeric: bool = False) -> list[str]:
    """The varying settings along which curves can run, and the `others`, the best first."""
    found = settings_of(rows)
    spare = {key for forms in EQUIVALENTS for key in forms if key != plainest(found, forms)}
    keys = [key for key in varying(rows) if key not in (*spare, *REPEATS, "receiver", "weights")]

    def is_named(key: str) -> bool:
        return not all(is_number(own[key]) for own in found if key in own)

    keys = [key for key in (*keys, *others) if not (numeric and is_named(key))]
    return sorted(keys, key=lambda key: (key not in LEVELS, is_named(key), len(_groups(rows, key, ()))))


def setting_key(rows: Sequence[Row], name: str) -> str:
    """The setting that a user means by `name`, which may lack its group, as "symbols" does."""
    if (key := _find_setting(rows, name)) is None:
        raise UnfoldedError(f"the results have no setting {name!r}: {what_varies(rows)}")
    return key


def x_key(rows: Sequence[Row], name: str | None) -> str:
    """The setting or the quantity's column that a user means for the x axis. By default that of `choose_x`."""
    if name is None:
        return choose_x(rows)
    setting, column = _find_setting(rows, name), _find_column(rows, name)
    # Two columns are also short for a setting. "rate" stays so for code.rate, if that varies.
    if setting and column != "pilot_share" and (column != "rate" or setting in varying(rows)):
        return setting
    if column is None or not has_numbers(rows, column):
        raise UnfoldedError(f"the results have no column {name!r}: {what_varies(rows, quantities(rows))}")
    return column


def y_key(rows: Sequence[Row], name: str) -> str:
    """The column that a user means for the y axis: a quantity's, or any other that holds numbers."""
    if (column := _find_column(rows, name)) is None:
        raise UnfoldedError(f"unknown measure {name!r}: choose one of {', '.join(quantities(rows))}")
    return column


def quantities(rows: Sequence[Row]) -> list[str]:
    """The names of what the rows hold besides settings, without the counts and intervals."""
    users = dict.fromkeys(key for row in rows for key in row if is_measure(key) and key.split("_", 1)[-1] in QUANTITIES)
    ours = [name for name, (column, _) in QUANTITIES.items() if has_numbers(rows, column)]
    return [*ours, *(key for key in users if key.startswith("user")), *added(rows)]


def what_varies(rows: Sequence[Row], others: Sequence[str] | None = None) -> str:
    keys = [key for key in varying(rows) if key not in FOLDERS] + list(others or added(rows))
    return f"choose one of {', '.join(keys)}" if keys else "nothing varies in them, so add other runs"


def check_joined(rows: Sequence[Row], x: str, ignore: Collection[str] = ()) -> None:
    """Refuse an axis along which no curve has two points."""
    values = {own.get(x) for own in (rows if _may_follow(rows, x) else settings_of(rows))}
    if len(values) < 2 and varying(rows) not in ([], ["receiver"]):
        raise UnfoldedError(f"{x} is the same in all the results: {what_varies(rows)}")
    if _may_follow(rows, x):  # points that stand alone still compare, as those of several pilot patterns
        return
    numbers, groups = [value for value in values if is_number(value)], _groups(rows, x, ignore)
    if len(numbers) > 1 and all(len({own.get(x) for own, _ in members}) < 2 for _, members in groups):
        curves = [(settings, [(None, members[0][1])]) for settings, members in groups]
        others = list(dict.fromkeys(key for own, _ in curves for key in _differing_keys(own, curves))) or ["receiver"]
        raise UnfoldedError(
            f"results that differ in {x} also differ in {', '.join(others)}, so no curve joins them: "
            f"run them alike, or set ignore=[{','.join(others)}]"
        )


def select(rows: Sequence[Row], where: Mapping[str, Any]) -> list[Row]:
    """The rows in which each of these settings has this value, or one of this list."""
    for name, wanted in where.items():
        key, wanted = setting_key(rows, name), wanted if isinstance(wanted, list | tuple) else [wanted]
        values = [own.get(key) for own in settings_of(rows)]
        wanted = [spelt(value, {own for own in values if isinstance(own, str)}) for value in wanted]
        for value in wanted:
            if value not in values:
                known = ", ".join(str(value) for value in dict.fromkeys(values) if value is not None)
                raise UnfoldedError(f"no result has {key}={value}: choose from {known}")
        rows = [row for row, value in zip(rows, values, strict=True) if value in wanted or _spans(key, value)]
    return list(rows)


def shared_title(rows: Sequence[Row], x: str, labels: Mapping[str, str] | None = None) -> str:
    """The main settings that all the rows have in common."""
    found = comparable(rows, x)
    shared = {key: value for key, value in found[0].items() if all(own.get(key) == value for own in found)}
    words = {key: setting_name(key, shared[key], labels or {}) for key in IN_TITLES if key in shared}
    if "tx" in words and "rx" in words:
        words["tx"], words["rx"] = f"{shared['tx']}×{shared['rx']}", ""
    unusual = {"waveform.subcarriers": 32, "frame.pilots": "preamble"}
    keys = [key for key, usual in unusual.items() if shared.get(key, usual) != usual]
    keys += [key for key in (*LEVELS, *IF_SET) if key in shared and (shared[key] or key.endswith("_db"))]
    words |= {key: setting_name(key, shared[key], labels or {}) for key in keys}
    for key in CONDITIONS:
        if len(texts := {row.get(key) for row in rows}) == 1 and (text := texts.pop()):
            words[key] = f"{key}: {text}"
    return ", ".join(filter(None, words.values()))


def _find_setting(rows: Sequence[Row], name: str) -> str | None:
    keys = _keys(settings_of(rows))
    for fitting in ([name], [ALIASES.get(name)], [key for key in keys if key.endswith(f".{name}")]):
        if len(fitting) == 1 and (key := fitting[0]) in keys:
            return key
    return None


def _find_column(rows: Sequence[Row], name: str) -> str | None:
    held = {key: key for row in rows for key, value in row.items() if is_measure(key) or is_number(value)}
    known = {key: column for own, (column, _) in QUANTITIES.items() for key in (own, column)} | held
    return known.get(find_name(name, known) or "")


def _may_follow(rows: Sequence[Row], x: str) -> bool:
    """Whether a column is none of our settings, so that it may change with one of them."""
    return any(x in row for row in rows) and (x in added(rows) or not any(x in own for own in settings_of(rows)))


def _spans(key: str, value: Any) -> bool:
    """A receiver that lacks a setting, as `genie` lacks a depth, matches any value of it."""
    return value is None and parent(key) == "receiver"


def _groups(rows: Sequence[Row], x: str, ignore: Collection[str]) -> list[tuple[Settings, list[tuple[Settings, Row]]]]:
    groups: dict[frozenset[Any], tuple[Settings, list[tuple[Settings, Row]]]] = {}
    free, follows = {x, *REPEATS, *ignore, *added(rows)}, _may_follow(rows, x)
    for own, row in zip(comparable(rows, x), rows, strict=True):
        own |= {x: row[x]} if follows and is_number(row.get(x)) else {}
        settings = {key: value for key, value in own.items() if key not in free}
        groups.setdefault(frozenset([*settings.items(), x in own]), (settings, []))[1].append((own, row))
    return list(groups.values())


def _without_repeats(
    settings: Settings, members: Sequence[tuple[Settings, Row]], x: str, repeats: Sequence[str]
) -> list[tuple[Settings, Points]]:
    """One curve or, if a point has several results, one for each seed, run or value of a user's column.

    Copies of a result count once.
    """
    distinct = {(own.get(x), _outcome(row)): (own.get(x), row) for own, row in members}
    places = [along for along, _ in distinct]
    if len(set(places)) == len(places):
        return [(settings, list(distinct.values()))]
    choices = {key: dict.fromkeys(own.get(key) for own, _ in members) for key in repeats}
    for key, values in sorted(choices.items(), key=lambda choice: len(choice[1])):  # a measure has the most values
        if len(values) > 1:
            parts = [
                (settings | {key: value}, [one for one in members if one[0].get(key) == value]) for value in values
            ]
            return [curve for part in parts for curve in _without_repeats(*part, x, repeats)]
    twice = next(along for along in places if places.count(along) > 1)
    raise UnfoldedError(
        f"{settings.get('receiver', 'a curve')} has several results at {x}={twice}, and no column tells them apart: "
        "add one that does, or leave some out"
    )


def _outcome(row: Row) -> str:
    return str([row.get(key) for key in ("frames", "ber", "bler")] + [f"{row.get('nmse_db') or 0:.3f}"])


def _keys(found: Iterable[Settings]) -> list[str]:
    keys = dict.fromkeys(key for own in found for key in own)
    return [key for key in SETTINGS if key in keys] + [key for key in keys if key not in SETTINGS]


def _differing_keys(settings: Settings, groups: Sequence[tuple[Settings, Points]]) -> list[str]:
    """The settings in which another curve differs from this one."""
    keys = []
    for key in _keys([settings]):
        owner = parent(key) or ""
        peers = [own for own, points in groups if key in own or is_described(points[0][1]) or key in REPEATS]
        peers = [own for own in peers if own.get(owner) == settings.get(owner)]
        if key != "receiver" and any(own.get(key) != settings[key] for own in peers):
            keys.append(key)
    return keys


def _receiver_name(settings: Settings, words: Mapping[str, str], labels: Mapping[str, str]) -> str:
    receiver = settings.get("receiver", "")
    name = own_label("receiver", receiver, labels) or receiver_name(receiver, settings.get("receiver.detector"))
    words = {key: text for key, text in words.items() if key != "receiver.detector" or not name.endswith(f" + {text}")}
    looped = settings.get("receiver.turbo") and "turbo" not in receiver and "receiver.turbo" not in words
    name += " + decoder" if looped and not own_label("receiver", receiver, labels) else ""
    return ", ".join(filter(None, [name, *(text for key, text in words.items() if parent(key) == "receiver")]))


def _with_file_names(found: Sequence[Settings], labels: Mapping[str, str]) -> dict[str, str]:
    """Add a short name for each file. The user's labels may refer to a file by its path or by that name."""
    names = {}
    for key in FILES:
        for path, short in short_paths(str(own[key]) for own in found if own.get(key)).items():
            names[f"{key}={path}"] = labels.get(path) or labels.get(short) or short
    return names | dict(labels)
