"""How often a code page or a mixture is recognised, with each rule switched off in turn."""

import itertools
import warnings
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np

from gpytorch_het.reporting import equalities
from gpytorch_het.table_files import delimited
from gpytorch_het.tables.schema import Schema

# Each table has two of a group's names as its header.
NAMES = {
    "cp1252": "T (°C)|c (µM)|area (m²)|± error|durée|Lösung|presión|d (Å)|cost (€)|pH-värde",
    "cp1250": "ciśnienie|wydajność|stężenie|výtěžek|rozpouštědlo",
    "cp1251": "температура|выход|время|давление",
    "cp1253": "θερμοκρασία|απόδοση|χρόνος",
    "cp1254": "sıcaklık|basınç|çözücü",
    "cp932": "温度|収率|エタノール|反応時間",
    "gb18030": "温度|产率|溶剂|反应时间",
    "cp949": "온도|수율|용매|반응 시간",
    "mac-roman": "durée|Lösung|presión|T (°C)",
}


def encoding_rows():
    tables = [
        (f"{first},{second}\n1,2.5\n3,4.5\n", encoding)
        for encoding, names in NAMES.items()
        for first, second in itertools.combinations(names.split("|"), 2)
    ]
    for rule, change in {
        "As it is": nullcontext(),
        "No preference for Western European": patch.object(delimited, "_CLEAR_LEAD", 1),
        "Lone characters may be of any script": patch.object(
            delimited, "_is_plausible", lambda *_: True
        ),
    }.items():
        results = []
        with change:
            for text, encoding in tables:
                with warnings.catch_warnings(record=True, action="always") as caught:
                    is_wrong = delimited.decode(text.encode(encoding)) != text
                results.append((is_wrong, encoding == "cp1252", not caught))
        wrong, western, silent = np.array(results).T
        yield (
            rule,
            f"{(wrong & western).sum()} of {western.sum()}",
            f"{(wrong & ~western).sum()} of {(~western).sum()}",
            (wrong & silent).sum(),
        )


def mixture_rows(count=500):
    for rule, change in {
        "As it is": nullcontext(),
        "A tenth of the tolerance": patch.object(equalities, "_TIED_SHARE", 0.005),
        "Ten times the tolerance": patch.object(equalities, "_TIED_SHARE", 0.5),
        "Any weight makes an input a part": patch.object(equalities, "_LEAST_MEMBERSHIP", 0),
    }.items():
        random, missed, invented = np.random.default_rng(0), 0, 0
        with change:
            for _ in range(count):
                parts, sites = random.integers(3, 6), random.integers(12, 61)
                mixture = (100 * random.dirichlet(np.ones(parts), sites)).round()
                schema, others = Schema.for_array(parts + 2), random.random((sites, parts + 2))
                found = equalities.Equalities.inferred(schema, np.c_[mixture, others[:, :2]])
                missed += found.members.tolist() != [True] * parts + [False] * 2
                others[:, 1] = others[:, 0] + others[:, 1] / 3  # a correlation of 0.95
                invented += equalities.Equalities.inferred(schema, others).members.any()
        yield rule, f"{missed} of {count}", f"{invented} of {count}"


TABLES = {
    "code_pages": (["Rule", "Western misread", "Others misread", "With no warning"], encoding_rows),
    "mixtures": (["Rule", "Mixtures not found exactly", "Mixtures invented"], mixture_rows),
}
