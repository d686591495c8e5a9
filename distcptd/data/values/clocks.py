"""Dates and durations of SPSS, Stata and SAS, which are numbers but for their display format.

The family of a format tells the unit and the origin, whatever it shows of the value.
"""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from distcptd.data.values.columns import SECONDS_IN_A_DAY
from distcptd.errors import InputError

DATE, MOMENT, DURATION, TIME = pa.date32(), pa.timestamp("us"), pa.duration("us"), pa.time64("us")
_GREGORIAN, _1960 = np.datetime64("1582-10-14"), np.datetime64("1960-01-01")
_FIRST_DAY, _LAST_DAY = np.datetime64("0001-01-01"), np.datetime64("9999-12-31")
# The months at whose start a leap second had just been inserted. Stata's %tC counts those.
_AFTER_LEAP_SECONDS = np.array(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
    "datetime64[M]",
)


@dataclass(frozen=True)
class Clock:
    """Numbers that count ``seconds`` each from an ``origin``, and are read as this ``type``.

    Attributes
    ----------
    periods
        If it is not zero, they count instead the periods of which a year has so many.
    codes
        Numbers that have a value label, such as "refused", and so are no dates.
    """

    type: pa.DataType
    seconds: float = 1.0
    origin: np.datetime64 = _1960
    periods: int = 0
    has_leap_seconds: bool = False
    codes: tuple[float, ...] = ()

    def in_seconds(self, numbers: np.ndarray) -> np.ndarray:
        """Return the seconds since the origin, with NaN for a code."""
        numbers = np.where(np.isin(numbers, self.codes), np.nan, numbers)
        if self.periods:
            years, period = np.divmod(
                np.nan_to_num(numbers).clip(-1e6, 1e6).astype(int), self.periods
            )
            is_weekly = self.periods == 52
            months = 12 * years + (0 if is_weekly else period * 12 // self.periods)
            start = (self.origin.astype("datetime64[M]") + months).astype("datetime64[D]")
            days = (start - self.origin).astype(int) + (7 * period if is_weekly else 0)
            return np.where(np.isnan(numbers), np.nan, days * SECONDS_IN_A_DAY)
        seconds = numbers * self.seconds
        if self.has_leap_seconds:
            leaps = (np.sort(_AFTER_LEAP_SECONDS) - self.origin) / np.timedelta64(1, "s")
            seconds -= np.searchsorted(leaps + np.arange(len(leaps)), seconds, "right")
        return seconds

    def read(self, numbers: np.ndarray, name: str, file: str) -> pa.Array:
        """Convert the column ``name``, and refuse a number that no date can have."""
        seconds = self.in_seconds(numbers)
        first, last, epoch = (
            (day - self.origin) / np.timedelta64(1, "s")
            for day in (_FIRST_DAY, _LAST_DAY + 1, np.datetime64("1970-01-01"))
        )
        if self.type in (DURATION, TIME):
            first, epoch = -last, np.float64(0)
        if (is_beyond := (seconds < first) | (seconds >= last)).any():
            raise InputError(
                f"Column {name!r} of {file} has the format of a date, but "
                f"{numbers[is_beyond][0]:.15g} is none. If it means missing, add it to na_values."
            )
        is_missing, seconds = np.isnan(seconds), np.nan_to_num(seconds - epoch)
        if self.type == DATE:
            return pa.array((seconds // SECONDS_IN_A_DAY).astype(np.int32), DATE, mask=is_missing)
        return pa.array(np.rint(1e6 * seconds).astype(np.int64), self.type, mask=is_missing)


_OF_SPSS = {
    "[AEJS]?DATE|QYR|MOYR|WKYR": Clock(DATE, origin=_GREGORIAN),
    "DATETIME|YMDHMS": Clock(MOMENT, origin=_GREGORIAN),
    "[DM]?TIME": Clock(DURATION, origin=_GREGORIAN),
}
_OF_SAS = {
    "DATE|DAY|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYMON|MON(YY|NAME|TH)|DOWNAME|YEAR"
    "|WEEK(DAY|DAT[EX])|(YY)?WEEK[UVW]|WORDDAT[EX]|QTRR?|JUL(DAY|IAN)|PDJUL[GI]|([BE]|IS)8601DA"
    "|NLDATE[A-Z]*|[A-Z]{3}DF(D[DEN]|DWN|M[NY]|W[DK]X)|MINGUO|NENGO|H(EB)?DATE": Clock(
        DATE, SECONDS_IN_A_DAY
    ),
    "DATETIME|(DATE|MDY)AMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|([BE]|IS)8601(D[NTXZ]|LX)"
    "|NLDATM[A-Z]*|[A-Z]{3}DFDT": Clock(MOMENT),
    "TIME(AMPM)?|TOD|HHMM|MMSS|HOUR|([BE]|IS)8601(T[MXZ]|LZ)|NLTIM(E|AP)": Clock(DURATION),
}
# A year, %ty, is a plain number already. So are %tg, and the days of a business calendar.
_OF_STATA = {
    "%-?t?d.*": Clock(DATE, SECONDS_IN_A_DAY),
    r"%-?tc([Hh]{1,2}|[Mm]{2}|SS|\.?s+|[AaPp]\.?[Mm]\.?|[-:._ ])+": Clock(DURATION, 1e-3),
    "%-?tc.*": Clock(MOMENT, 1e-3),
    "%-?tC.*": Clock(MOMENT, 1e-3, has_leap_seconds=True),
    **{f"%-?t{k}.*": Clock(DATE, periods=n) for k, n in zip("wmqh", (52, 12, 4, 2), strict=True)},
}
_FAMILIES = {"sav": _OF_SPSS, "por": _OF_SPSS, "dta": _OF_STATA}


def format_name(text: str) -> str:
    """Return the name of a format of SPSS or SAS without its width: SEXFMT of SEXFMT8."""
    return re.sub(r"\d*\.?\d*$", "", text).upper()


def clock_of(kind: str, display_format: str) -> Clock | None:
    """Return what the numbers of a column in a file of this ``kind`` count, if they count time."""
    name = display_format if kind == "dta" else format_name(display_format)
    families = _FAMILIES.get(kind, _OF_SAS).items()
    return next((clock for pattern, clock in families if re.fullmatch(pattern, name)), None)
