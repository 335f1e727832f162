"""The names and the order of the items on each kind of line of a PSS/E RAW file, by revision.

The names are those of PSS/E's Program Operation Manual, without the number or letter of the winding or converter. A
layout stops after the last item that is used here.
"""

from collections.abc import Mapping
from functools import cache

_RATES = "RATEA RATEB RATEC"
_TWELVE_RATES = " ".join([_RATES, *(f"RATE{number}" for number in range(4, 13))])
_OWNERS = "O1 F1 O2 F2 O3 F3 O4 F4"
_MACHINE = "MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB"
_TAP = "RMA RMI VMA VMI NTP TAB CR CX"
_BRIDGES = "I NB ANMX ANMN RC XC EBAS TR TAP TMX TMN STP IC"
SHUNT_BLOCKS = range(1, 9)
_BLOCKS = " ".join(f"N{block} B{block}" for block in SHUNT_BLOCKS)
_BLOCKS_WITH_STATUS = " ".join(f"S{block} N{block} B{block}" for block in SHUNT_BLOCKS)

# For each kind of line, this gives the layouts by the first revision that has them.
_LAYOUTS = {
    "header": {29: "IC SBASE REV XFRRAT NXFRAT"},
    "bus": {
        29: "I NAME BASKV IDE GL BL AREA ZONE VM VA",
        31: "I NAME BASKV IDE AREA ZONE OWNER VM VA",
        33: "I NAME BASKV IDE AREA ZONE OWNER VM VA NVHI NVLO EVHI EVLO",
    },
    "load": {
        29: "I ID STAT AREA ZONE PL QL IP IQ YP YQ",
        34: "I ID STAT AREA ZONE PL QL IP IQ YP YQ OWNER SCALE INTRPT DGENP DGENQ DGENF",
    },
    "fixed shunt": {29: "I ID STAT GL BL"},
    "generator": {
        29: f"I ID PG QG QT QB VS IREG {_MACHINE} {_OWNERS} WMOD WPF",
        35: f"I ID PG QG QT QB VS IREG NREG {_MACHINE} BASLOD {_OWNERS} WMOD WPF",
    },
    "branch": {
        29: f"I J CKT R X B {_RATES} GI BI GJ BJ STAT",
        34: f"I J CKT R X B NAME {_TWELVE_RATES} GI BI GJ BJ STAT",
    },
    "system switching device": {34: f"I J CKT X {_TWELVE_RATES} STAT NSTAT MET STYPE NAME"},
    "transformer": {
        29: "I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT",
        34: f"I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT {_OWNERS} VECGRP ZCOD",
    },
    "impedances": {29: "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VM VA"},
    "winding": {
        29: f"WINDV NOMV ANG {_RATES} COD CONT {_TAP}",
        34: f"WINDV NOMV ANG {_TWELVE_RATES} COD CONT {_TAP}",
        35: f"WINDV NOMV ANG {_TWELVE_RATES} COD CONT NOD {_TAP}",
    },
    "two-terminal DC": {29: "NAME MDC RDC SETVL VSCHD VCMOD RCOMP"},
    "line-commutated converter": {29: f"{_BRIDGES} IF IT ID XCAP", 35: f"{_BRIDGES} ND IF IT ID XCAP"},
    "VSC DC": {29: "NAME MDC RDC"},
    "voltage source converter": {29: "I TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS SMAX IMAX PWF MAXQ MINQ IREG"},
    "impedance correction": {29: "I"},
    "multi-terminal DC": {29: "NAME NCONV NDCBS NDCLN MDC"},
    "FACTS": {29: "NAME I J MODE"},
    "switched shunt": {
        29: f"I MODSW VSWHI VSWLO SWREG RMIDNT BINIT {_BLOCKS}",
        30: f"I MODSW VSWHI VSWLO SWREG RMPCT RMIDNT BINIT {_BLOCKS}",
        32: f"I MODSW ADJM STAT VSWHI VSWLO SWREG RMPCT RMIDNT BINIT {_BLOCKS}",
        35: f"I ID MODSW ADJM STAT VSWHI VSWLO SWREG NREG RMPCT RMIDNT BINIT {_BLOCKS_WITH_STATUS}",
    },
    "induction machine": {29: "I ID STAT"},
}


@cache
def layout(kind: str, revision: int) -> Mapping[str, int]:
    """Return the position (from 0) of each item of this kind of line, by name. It is empty for an unused kind."""
    earlier = [names for first, names in _LAYOUTS.get(kind, {}).items() if first <= revision]
    return {name: position for position, name in enumerate(earlier[-1].split())} if earlier else {}
