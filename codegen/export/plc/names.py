"""Identifiers of Structured Text, which ignore case and have many reserved words."""

import re
from collections.abc import Hashable, Iterable, Mapping
from itertools import chain, count
from typing import TypeVar

from ..identifiers import in_ascii

_Key = TypeVar("_Key", bound=Hashable)

_TYPES = """
    BOOL BIT BYTE WORD DWORD LWORD SINT INT DINT LINT USINT UINT UDINT ULINT REAL LREAL TIME LTIME
    DATE LDATE TOD LTOD DT LDT TIME_OF_DAY LTIME_OF_DAY DATE_AND_TIME LDATE_AND_TIME STRING WSTRING
    CHAR WCHAR BCD S5TIME DTL VOID VARIANT POINTER REFERENCE
"""
# Of the standard's editions, CODESYS, TwinCAT, Siemens and the open compilers.
_KEYWORDS = """
    ABSTRACT ACTION AND AND_THEN ANY ARRAY AT BEGIN BY CASE CLASS CONFIGURATION CONST CONSTANT
    CONTINUE DATA_BLOCK DO ELSE ELSIF EN ENO EXIT EXTENDS F_EDGE FALSE FINAL FOR FROM FUNCTION
    FUNCTION_BLOCK GET GOTO IF IMPLEMENTS INITIAL_STEP INTERFACE INTERNAL INTERVAL LABEL METHOD MOD
    NAMESPACE NIL NON_RETAIN NOT NULL OF OK ON OR OR_ELSE ORGANIZATION_BLOCK OVERLAP OVERRIDE PARAMS
    PERSISTENT PRIORITY PRIVATE PROGRAM PROPERTY PROTECTED PUBLIC R_EDGE READ_ONLY READ_WRITE REF
    REF_TO DREF REGION REPEAT RESOURCE RETAIN RETURN SET SINGLE STEP STRUCT SUPER TASK THEN THIS TO
    TRANSITION TRUE TYPE UNION UNTIL USING VAR WHILE WITH XOR TEST SETUP TEARDOWN MOCK MOCK_FUNCTION
    ADVANCE_TIME AUTHOR FAMILY NAME TITLE VERSION COUNTER TIMER DIV RET_VAL
    LD LDN ST STN S R S1 R1 CLK CU CD PV IN PT ANDN ORN XORN JMP JMPC JMPCN CAL CALC CALCN RET RETC
    RETCN
"""
_LIBRARY = """
    ABS SQRT SQR LN LOG EXP EXPT EXPD SIN COS TAN ASIN ACOS ATAN ATAN2 ADD SUB MUL MOVE NEG FRAC
    CEIL FLOOR ROUND TRUNC SHL SHR ROL ROR SEL MAX MIN LIMIT MUX GT GE EQ LE LT NE LEN LEFT RIGHT
    MID CONCAT INSERT DELETE REPLACE FIND ADR BITADR SIZEOF XSIZEOF INDEXOF INI LOWER_BOUND
    UPPER_BOUND IS_VALID SR RS SEMA R_TRIG F_TRIG CTU CTD CTUD TP TON TOF RTC PID INTEGRAL
    DERIVATIVE RAMP HYSTERESIS MULTIME DIVTIME
"""
# The open compilers write C or C++ in capitals, where a name may meet a macro.
_MACROS = """
    NAN INFINITY EOF BUFSIZ HUGE MAXFLOAT DOMAIN SING OVERFLOW UNDERFLOW TLOSS PLOSS NZERO EPERM
    ENOENT ESRCH EINTR EIO ENXIO E2BIG EBADF ECHILD EAGAIN ENOMEM EACCES EFAULT EBUSY EEXIST EXDEV
    ENODEV EINVAL ENFILE EMFILE ENOSPC EPIPE EDOM ERANGE EILSEQ ETIME ECOMM EADV EPROTO
"""
_RESERVED = set(f"{_TYPES}{_KEYWORDS}{_LIBRARY}{_MACROS}".split())
_TYPE = "|".join(_TYPES.split())
_FAMILIES = re.compile(
    rf"(END|VAR|ANY|ASSERT|MOCK|FP|SEEK|FLT|DBL|IEC|BLOCK)_.*|(.*_)?(TO|TRUNC)_({_TYPE})|"
    rf"(ADD|SUB|MUL|DIV|CONCAT|CTU|CTD|CTUD)_({_TYPE})(_.*)?|SAFE({_TYPE})|"
    r"M_(E|PI|LN|LOG|SQRT|[12]_[A-Z]).*|"
    r"(CHAR|U?INT\d*|U?LL?ONG|U?SHRT|SIZE|LINE|NAME|PATH|RAND|TMP|PIPE|IOV|WORD)_(MIN|MAX|BIT|BUF)"
)


class Names:
    """Gives out identifiers, of which no two differ only in case."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = _RESERVED | {name.upper() for name in taken}

    def claim(self, name: str, numbered: bool = False) -> str:
        """Return the nearest free identifier to a name. A ``numbered`` one is ``t1``, ``t2``..."""
        text = in_ascii(name)
        # A suffix frees "step", but not "end" or "end_time", whose whole family is barred.
        stem = f"v_{text}" if _FAMILIES.fullmatch(f"{text.upper()}_1") else text
        others = (f"{stem}{'' if numbered else '_'}{i}" for i in count(1))
        found = next(filter(self._is_free, others if numbered else chain([text], others)))
        self._taken.add(found.upper())
        return found

    def claim_all(self, names: Mapping[_Key, str]) -> dict[_Key, str]:
        """Return an identifier for each. Those that can stay as they are choose first."""
        found = {
            key: self.claim(name)
            for key, name in names.items()
            if name == in_ascii(name) and self._is_free(name)
        }
        return {key: found.get(key) or self.claim(name) for key, name in names.items()}

    def _is_free(self, text: str) -> bool:
        return text.upper() not in self._taken and not _FAMILIES.fullmatch(text.upper())
