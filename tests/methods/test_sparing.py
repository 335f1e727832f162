"""What a solve returns and says where no dispatch is feasible."""

import pandapower as pp
import pytest

import orpd_hybrid as orpd
from tests.explain.feeder import TAPS, feeder

pytestmark = pytest.mark.slow


def overloaded():
    """As in SimBench's 1-LV-rural1--2-sw: solar feeds three times what the transformer is rated for."""
    net = pp.create_empty_network()
    mv, lv, end = (pp.create_bus(net, kv, min_vm_pu=0.9, max_vm_pu=1.1) for kv in (20, 0.4, 0.4))
    pp.create_ext_grid(net, mv, vm_pu=1.025)
    pp.create_transformer(net, mv, lv, "0.25 MVA 20/0.4 kV", max_loading_percent=100, tap_pos=1)
    pp.create_line(net, lv, end, 0.05, "NAYY 4x150 SE", max_loading_percent=100)
    pp.create_sgen(net, end, 0.7)
    return net


@pytest.mark.parametrize("discrete", [True, False])
def test_sound_voltages_are_not_broken_to_ease_an_overload_that_stays(discrete):
    net = overloaded()
    problem = orpd.load(net, discrete=discrete)
    result = orpd.solve(problem, evaluations=100)
    assert {each.kind for each in result.violations} == {"branch_loading"}
    start, found, harmful = problem.evaluate([problem.initial, result._x, problem.lower]).violation
    assert harmful < found < start
    with pytest.warns(UserWarning, match="not feasible: it violates branch_loading"):
        result.apply(net)
    pp.runpp(net)
    assert 1.075 < net.res_bus.vm_pu.max() < 1.1 + 1e-6
    diagnosis = orpd.diagnose(result)
    assert diagnosis.controls == pytest.approx(result.controls, abs=1e-5)
    assert "is kept within its limits" in diagnosis.notes[0]


def test_a_fixed_voltage_outside_its_limits_is_named_as_the_cause():
    net = feeder()
    net.ext_grid["vm_pu"] = 1.12
    result = orpd.solve(orpd.load(net, tied=[TAPS]), evaluations=100)
    assert result.notices[-1] == "No dispatch is feasible: the voltage at bus 10 is fixed outside its limits."
    diagnosis = orpd.diagnose(result)
    assert (diagnosis.cause, [each.element for each in diagnosis.violations]) == ("limits", ["bus 10"])
    assert diagnosis.controls.keys() == result.controls.keys() > set(TAPS)
