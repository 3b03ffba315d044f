"""Each fit, on measurements from a circuit whose true equivalent is known."""

import pickle

import casadi as ca
import numpy as np
import pandapower as pp
import pytest
from numpy.testing import assert_allclose

from pp_multiobj.areas.decentralised import BorderVariables, Measurement
from pp_multiobj.areas.decentralised.equivalents import EQUIVALENTS, NPS, PQ, PV, REI, Thevenin

NEIGHBOURS = np.array(["B", "C", "B"], dtype=object)
SOURCE = np.array([1.02 * np.exp(0.1j), 0.99 * np.exp(-0.2j), 1.02 * np.exp(0.1j)])
OWN = np.array([0.01 + 0.05j, 0.02 + 0.08j, 0.005 + 0.03j])
COMMON = 0.004 + 0.02j


def currents(count, seed=0):
    random = np.random.default_rng(seed)
    return random.normal(size=(count, 3)) + 1j * random.normal(size=(count, 3))


def reading(voltage, current):
    return Measurement(voltage, voltage * current.conj(), NEIGHBOURS, current.real)


def separate_sources(current):
    return reading(SOURCE + OWN * current, current)


def stars(current):
    shared = np.array([current[0] + current[2], 0, current[0] + current[2]])
    return reading(SOURCE + OWN * current + COMMON * shared, current)


def fit(kind, measurements, memory=0.75):
    equivalent = kind(memory)
    for measurement in measurements:
        equivalent.observe(measurement)
    return equivalent


def complex_fit(equivalent, real="r", imaginary="x"):
    parameters = equivalent.parameters()
    return parameters[real] + 1j * parameters[imaginary]


def residual(equivalent, at):
    columns = (np.abs(at.voltage), np.angle(at.voltage), at.power.real, at.power.imag)
    border = BorderVariables(*map(ca.DM, columns), at.neighbours, ca.DM(at.set_points))
    fitted = {name: ca.DM(values) for name, values in equivalent.parameters().items()}
    return ca.vertcat(*equivalent.equations(border, fitted)).full().ravel()


def test_thevenin_finds_each_source_and_impedance():
    equivalent = fit(Thevenin, map(separate_sources, currents(2)))
    assert_allclose(complex_fit(equivalent), OWN, atol=1e-12)
    assert_allclose(complex_fit(equivalent, "e_re", "e_im"), SOURCE, atol=1e-12)
    assert_allclose(residual(equivalent, separate_sources(currents(1, seed=1)[0])), 0, atol=1e-12)


def test_rei_finds_a_star_per_neighbour():
    equivalent = fit(REI, map(stars, currents(3)))
    common = complex_fit(equivalent, "r_0", "x_0")
    assert_allclose(common[[0, 2]], COMMON, atol=1e-12)
    # With one tie, only the sum of the two impedances can be seen. The least norm shares it equally.
    assert_allclose(complex_fit(equivalent), OWN * [1, 0.5, 1], atol=1e-12)
    assert_allclose(common[1], OWN[1] / 2, atol=1e-12)
    assert_allclose(complex_fit(equivalent, "e_re", "e_im"), SOURCE, atol=1e-12)
    assert_allclose(residual(equivalent, stars(currents(1, seed=1)[0])), 0, atol=1e-12)
    assert np.abs(residual(fit(Thevenin, map(stars, currents(3))), stars(currents(1, seed=1)[0]))).max() > 1e-3


@pytest.fixture(scope="module")
def three_neighbours():
    """Power flows of a source that feeds a load, a generator and an infinite bus, each over a line of its own."""
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 5, 100.0)
    pp.create_lines_from_parameters(net, [0, 0, 0, 3], [1, 2, 3, 4], 1.0, 2.0, 10.0, 0.0, 1.0)
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 1, 30.0, 12.0)
    pp.create_gen(net, 2, 20.0, 1.01)
    pp.create_ext_grid(net, 4, 1.03, -4.0)
    found = []
    for vm_pu in (1.0, 1.04, 0.97):
        net.ext_grid.loc[0, "vm_pu"] = vm_pu
        pp.runpp(net, numba=False, tolerance_mva=1e-11)
        buses, lines = net.res_bus.loc[1:3], net.res_line.loc[:2]
        voltage = (buses.vm_pu * np.exp(1j * np.deg2rad(buses.va_degree))).to_numpy()
        power = -(lines.p_to_mw + 1j * lines.q_to_mvar).to_numpy() / 100
        found.append(Measurement(voltage, power, np.array([1, 2, 3])))
    return found


def test_fits_of_a_power_flow_find_the_load_the_generator_and_the_infinite_bus(three_neighbours):
    load, generator = (fit(kind, three_neighbours).parameters() for kind in (PQ, PV))
    assert_allclose([load["p"][0], load["q"][0]], [0.3, 0.12], atol=1e-8)
    assert_allclose([generator["p"][1], generator["vm"][1]], [-0.2, 1.01], atol=1e-8)
    source = fit(Thevenin, three_neighbours)
    assert_allclose(complex_fit(source)[2], 0.02 + 0.1j, atol=1e-8)
    assert_allclose(complex_fit(source, "e_re", "e_im")[2], 1.03 * np.exp(-1j * np.deg2rad(4)), atol=1e-8)


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.95, 1.0])
def test_means_weigh_an_observation_by_memory_to_the_power_of_its_age(memory):
    seen = list(map(stars, currents(12)))
    weights = memory ** np.arange(11.0, -1, -1)
    power = np.average([each.power for each in seen], 0, weights)
    assert_allclose(complex_fit(fit(PQ, seen, memory), "p", "q"), power)
    vm = np.average([np.abs(each.voltage) for each in seen], 0, weights)
    assert_allclose(fit(PV, seen, memory).parameters()["vm"], vm)
    set_points = np.average([each.set_points for each in seen], 0, weights)
    assert_allclose(fit(NPS, seen, memory).parameters()["set_points"], set_points)


@pytest.mark.parametrize("memory", [0.5, 0.95, 1.0])
def test_the_running_fit_is_weighted_least_squares_over_the_whole_history(memory):
    current = currents(30)
    voltage = SOURCE + OWN * current + 0.01 * currents(30, seed=2)
    equivalent, root = fit(Thevenin, map(reading, voltage, current), memory), memory ** (np.arange(29, -1, -1) / 2)
    rows = np.column_stack([np.ones(30), current[:, 1]]) * root[:, None]
    expected = np.linalg.lstsq(rows, voltage[:, 1] * root, rcond=None)[0]
    assert_allclose([complex_fit(equivalent, "e_re", "e_im")[1], complex_fit(equivalent)[1]], expected)


@pytest.mark.parametrize("kind", EQUIVALENTS.values())
def test_a_single_observation_is_repeated(kind):
    only = stars(currents(1)[0])
    assert_allclose(residual(fit(kind, [only]), only), 0, atol=1e-12)


@pytest.mark.parametrize(("kind", "circuit"), [(Thevenin, separate_sources), (REI, stars)])
def test_noise_on_settled_measurements_does_not_wipe_out_the_impedances(kind, circuit):
    settled = circuit(currents(1)[0])
    noisy = [
        reading(settled.voltage + 1e-11 * a, settled.current + 1e-11 * b) for a, b in currents(400).reshape(-1, 2, 3)
    ]
    equivalent = fit(kind, [*map(circuit, currents(4)), *noisy], 0.5)
    assert_allclose(complex_fit(equivalent)[[0, 2]], OWN[[0, 2]], atol=1e-3)


@pytest.mark.parametrize("kind", EQUIVALENTS.values())
def test_the_memory_does_not_grow(kind):
    sizes = [len(pickle.dumps(fit(kind, map(stars, currents(count))))) for count in (3, 200)]
    assert sizes[0] == sizes[1]
