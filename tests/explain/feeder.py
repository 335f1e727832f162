"""A small pandapower net with names, geodata, two transformers in parallel and a bus behind a closed switch."""

import pickle
from functools import cache

import pandapower as pp
import pandas as pd

import orpd_hybrid as orpd

NAMES = {"hv": "Nord 110", "mv": "Nord 20", "end": "Mühle", "trafo": "T-A", "line": "Cable 7", "sgen": "Solar"}
CABLE = "NA2XS2Y 1x240 RM/25 12/20 kV"
TAPS = ["trafo.0.tap_pos", "trafo.1.tap_pos"]


def feeder(**names):
    return pickle.loads(_pickled(**NAMES | names))


def meshed_feeder(**names):
    """Return the feeder with a second, longer cable, so that no outage cuts a bus off."""
    net = feeder(**names)
    net.ext_grid["vm_pu"] = 1.03
    pp.create_line(net, 4, 7, 6, CABLE, max_loading_percent=100)
    return net


@cache
def day_audit(taps, **names):
    """Check a tap position for each of three times of day, at which the loads are scaled by 0.5, 0.6 and 1.2."""
    times = ["00:00", "06:00", "08:00"]
    states = pd.DataFrame({"time": times, "load_scale": [0.5, 0.6, 1.2]})
    problem = orpd.load(feeder(**names), states=states, all_controls=True)
    settings = dict(zip(problem.names, problem.initial, strict=True))
    for name in settings:
        control, _, time = name.partition("@")
        if control in TAPS:
            settings[name] = taps[times.index(time)]
    return orpd.check(problem, settings)


@cache
def _pickled(**names):
    """Build the net once and return it pickled, because building a net takes many times as long as copying one."""
    net = pp.create_empty_network(name=names.get("net", "feeder"))
    band = {"min_vm_pu": 0.95, "max_vm_pu": 1.05}
    hv = pp.create_bus(net, 110, names["hv"], 10, (0, 0), min_vm_pu=0.9, max_vm_pu=1.1)
    mv = pp.create_bus(net, 20, names["mv"], 4, (0, 0), **band)
    end = pp.create_bus(net, 20, names["end"], 7, (400, 300), **band)
    pp.create_switch(net, end, pp.create_bus(net, 20, "Yard", 8, (400, 300), **band), "b")
    pp.create_ext_grid(net, hv, vm_pu=1.0)
    for name in (names["trafo"], None):
        pp.create_transformer(net, hv, mv, "40 MVA 110/20 kV", name=name, max_loading_percent=100)
    pp.create_line(net, mv, end, 4, CABLE, names["line"], max_loading_percent=100)
    pp.create_load(net, mv, 40, 15)
    pp.create_load(net, end, 10, 3)
    pp.create_sgen(net, end, 1, name=names["sgen"], controllable=True, min_q_mvar=-1, max_q_mvar=1)
    return pickle.dumps(net)
