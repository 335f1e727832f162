"""The problems of `published/choice-optima.csv`, whose values come from a separate model."""

import orpd_hybrid as orpd


def sites(devices, most, count, discrete=False):
    sizes = {
        "capacitors": {"kind": "shunt", "q_mvar": [0, most]} | ({"step": 0.15} if discrete else {}),
        "compensator": {"kind": "shunt", "q_mvar": [-most, most]},
        "P": {"kind": "generator", "p_mw": [0, most]},
        "PQ": {"kind": "generator", "p_mw": [0, most], "q_mvar": [0, most]},
        "series": {"kind": "series", "compensation": [0, most]},
    }
    return [sizes[devices] | {"count": count}]


def problem_of(study, devices, most, count, discrete):
    if devices == "changes":
        return orpd.load(study, discrete=discrete, max_changes=count)
    keys = {"shunts": [], "shunt_model": "injection"} if devices == "compensator" else {}
    return orpd.load(study, discrete=discrete, sites=sites(devices, most, count, discrete), **keys)
