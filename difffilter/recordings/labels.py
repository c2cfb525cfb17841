"""What the names and units above columns mean."""

import re

from difffilter.recordings.options import SECONDS_PER_UNIT

_TIME_UNITS = {
    "ns": r"ns(ec)?|nano(s|seconds?)",
    "us": r"[uµμ]s(ecs?)?|micro(s|seconds?)|мкс",
    "ms": r"ms(ecs?)?|milli(s|seconds?)|мс",
    "s": r"s|secs?|seconds?|sek(unden?)?|с|сек|秒",  # noqa: RUF001
    "min": r"min(ute)?s?",
    "h": r"h|hours?",
    "d": r"days?",
}
_TIME_WORDS = re.compile(
    r"t|(date|elapsed|rel(ative)?|abs(olute)?|unix|sample)?time(stamps?)?|times|elapsed|epoch"
    r"|zeit(stempel)?|temps|tiempo|tempo|tijd|tid|czas|время|时间|時間|時刻|시간"
)
_INDEX_NAME = re.compile(
    r"(sample|scan|row|record|point)s?[ _]?(no\.?|nr\.?|number|index|#)?|index|idx|seq(uence)?"
    r"|n|no\.?|nr\.?|#|unnamed: 0"
)
_UNIT = re.compile(
    r"[kMGmuµμn]?(V|A|W|VA|var|VAr|Hz|Ohm|Ω)(rms|pk|ac|dc)?|%|°[CF]?|rad(/s)?"
    r"|(?i:k?v|(kilo|milli)?(volt|amp|ampere|watt)s?|p\.?u\.?|deg(rees?)?|rpm|sequence|counts?|-)"
)
_BRACKETED = re.compile(r"[(\[\uff08]([^()\[\]]{0,20})[)\]\uff09]$")
_PHASE = re.compile(r"(?i)[abcn]|l[123]|ab|bc|ca|phase ?[abc123]")
_NO_NODE = re.compile(
    r"(?i)p\.?u\.?|rms|deg|rad|db|mph|kph|kmh|kn|knots|rpm|counts?|[\u043a\u043c]?[\u0432\u0430]"
)


def time_unit(text: str) -> str | None:
    """The key of `SECONDS_PER_UNIT` that `text` spells, if any."""
    word = bare_unit(text).lower()
    return next((unit for unit in SECONDS_PER_UNIT if re.fullmatch(_TIME_UNITS[unit], word)), None)


def bare_unit(cell: str) -> str:
    return cell.strip().strip("()[]\uff08\uff09").strip()


def is_unit(cell: str) -> bool:
    """Whether a cell could stand in a row of units."""
    return bool(_BRACKETED.match(cell.strip()) or _UNIT.fullmatch(cell.strip()) or time_unit(cell))


def unit_in_name(name: str) -> str:
    """The unit in "Ua (kV)", "Ua [kV]", "Ua/kV", "Ua in kV" or "Ua_kV"; else empty."""
    if probed := _probed_unit(name):
        return probed
    if bracketed := _BRACKETED.search(name):
        inside = bracketed[1].strip()
        return "" if _PHASE.fullmatch(inside) and re.match(r"(?i)[uv]", name) else inside
    last = re.search(r"(?:/ ?| in |_| )([^\s/_]{1,12})$", name)
    # A lone A or W after a name is as often a phase as a unit.
    if last and (_UNIT.fullmatch(last[1]) or (is_time_name(name) and time_unit(last[1]))):
        lone_phase = last[1] in ("A", "W") and last[0][0] != "/"
        of_a_current = last[1] == "V" and re.match(r"(?i)i\b|i_|cur|phase", name)
        return "" if lone_phase or of_a_current else last[1]
    return ""


def _probed_unit(name: str) -> str | None:
    """Simulators name a node's voltage V(a) or V(a,b), and a part's current I(R1) or Id(M1)."""
    probe = re.fullmatch(r"(?:([Vv])|[Ii][a-z]?)\(([\w.:,#+-]+)\)", name)
    if probe is None or _NO_NODE.fullmatch(probe[2]):
        return None
    unit = "V" if probe[1] else "A"
    is_own_unit = re.fullmatch(rf"(?i)[kmuµμ]?{unit}(olts?|mps?)?(rms|pk|ac|dc)?", probe[2])
    return None if is_own_unit and probe[2] != "a" else unit


def is_time_name(name: str) -> bool:
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    if words in (["x"], ["x", "axis"], ["x", "value"], ["ts"]) or (len(name) > 1 and time_unit(name)):
        return True
    if words[:1] in (["t"], ["x"]):  # but T1 and "T (°C)" are something else
        return not re.search(r"[0-9]", name) and (len(words) == 1 or time_unit(words[-1]) is not None)
    return any(word != "t" and _TIME_WORDS.fullmatch(word) for word in words)


def is_index_name(name: str) -> bool:
    return _INDEX_NAME.fullmatch(name.strip().lower()) is not None
