"""Which code page a few words are in.

General detectors need a paragraph, and a recorder's heading may hold one station's name. So each candidate
gets the log-likelihood of the text under a small model of its language, in which the words of power
engineering are common.
"""

# ruff: noqa: RUF001

import math
import re
from collections.abc import Callable
from typing import NamedTuple

_SNIFFED_BYTES, _SCORED_BYTES = 2**16, 2000
_ASCII, _STRANGE = -3.0, -11.0  # for a byte

# From the most to the least frequent.
_RUSSIAN = "оаеинтсрвлкмдпуяыфзбгьчйхжшюцщэъёіїє"
_WESTERN = "éäöüèáàóíçñãßåøæúêõâôîûëïòùìœ"
_SIGNS = "°µ²³±·×–—№«»“”’€§ºª"
_SIMPLIFIED = (
    "电压流相线路母站变器保护开关断故障录波装置主高低中侧零序正负号段动作跳闸合位信启复出入口发机厂单元频率功有无角"
    "接地差距离过重通道模拟量时间秒次一二三四五六回备用容抗网配馈进柜室所区东西南北山河江海城新大小上下风光水火能源"
    "测试验采样值告警失灵联旁分总公司局状态据数记系统控制励磁转速温度直交输换极阀远方本体的不在是为和"
)
_TRADITIONAL = (
    "電壓線變護開關斷錄裝側負號動閘啟復發機廠單頻無離過擬時間備網饋進區東風測試驗樣狀態據數記統轉溫換"
)
_JAPANESE = (
    "電圧流相線路母所変器保護開閉遮断故障記録装置主高低零号動作発機周波数時間刻秒回地絡短測定値温度系統出入力"
)
_KOREAN = (
    "전압류상선로모변소기보호개폐차단고장록치주저영번동작발파수시간초"
    "회지락측정값온도계통출입력이의에는가배송남서울부산대"
)


def _russian(char: str, before: str, after: str) -> float:
    rank = _RUSSIAN.find(char.lower())
    if rank < 0:
        return -6.0 if char in _SIGNS else _STRANGE
    beside_latin = any(other.isascii() and other.isalpha() for other in (before, after))
    changes_case = before.isalpha() and before.islower() and char.isupper()
    return -2.3 - 0.1 * rank - 3.0 * beside_latin - 2.5 * changes_case


def _western(char: str, before: str, after: str) -> float:
    if char in _SIGNS:
        return -3.0 if before.isascii() and after.isascii() else -7.0
    if char.lower() not in _WESTERN:
        return _STRANGE
    in_a_word = any(other.isascii() and other.isalpha() for other in (before, after)) or char == "à"
    return -3.0 - 0.05 * _WESTERN.index(char.lower()) if in_a_word else -8.0


def _two_byte(encoding: str, common: str, usual: Callable[[bytes], bool]) -> Callable[[str, str, str], float]:
    """`usual` tells the characters of the standard's first level, by their bytes."""

    def likelihood(char: str, before: str, after: str) -> float:
        code = char.encode(encoding, errors="replace")
        if len(code) == 1:  # half-width kana
            return -5.5
        if char in common or (encoding == "cp932" and "ぁ" <= char <= "ヿ"):
            return math.log(0.6 / len(common))
        return -9.2 if usual(code) or char in "（）、，：℃　" else -15.0

    return likelihood


class _Candidate(NamedTuple):
    likelihood: Callable[[str, str, str], float]  # of a character beyond ASCII, between two others
    prior: float


_CANDIDATES = {
    "cp1252": _Candidate(_western, 0.0),
    "cp1251": _Candidate(_russian, -0.5),
    "gb18030": _Candidate(
        _two_byte("gb18030", _SIMPLIFIED, lambda code: 0xB0 <= code[0] <= 0xD7 and code[1] >= 0xA1), -0.5
    ),
    "cp866": _Candidate(_russian, -1.5),
    "koi8-r": _Candidate(_russian, -3.0),
    "cp932": _Candidate(_two_byte("cp932", _JAPANESE, lambda code: 0x88 <= code[0] <= 0x98), -1.5),
    "cp949": _Candidate(
        _two_byte("cp949", _KOREAN, lambda code: 0xB0 <= code[0] <= 0xC8 and code[1] >= 0xA1), -2.0
    ),
    "big5": _Candidate(
        _two_byte("big5", _SIMPLIFIED + _TRADITIONAL, lambda code: 0xA4 <= code[0] <= 0xC6), -2.0
    ),
}


def likeliest_code_page(content: bytes) -> str:
    lines = dict.fromkeys(line for line in content[:_SNIFFED_BYTES].splitlines() if not line.isascii())
    words = dict.fromkeys(w for line in lines for w in re.split(rb"[ ,;\t]", line) if not w.isascii())
    sample = b" ".join(words)[:_SCORED_BYTES]
    return max(_CANDIDATES, key=lambda encoding: _log_likelihood(sample, encoding))


def _log_likelihood(sample: bytes, encoding: str) -> float:
    likelihood, total = _CANDIDATES[encoding]
    text = f" {sample.decode(encoding, errors='replace')} "
    for before, char, after in zip(text, text[1:], text[2:], strict=False):
        if char == "\ufffd":  # a field of fixed width may cut a character in two
            total += _STRANGE
        else:
            total += _ASCII if char.isascii() else likelihood(char, before, after)
    return total
