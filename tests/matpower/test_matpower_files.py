"""Case files as people save them, and files that must be refused."""

import copy
import random
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matpower_cases import DATA, raw_case
from scipy.io import savemat

from pp_multiobj.errors import InvalidNet
from pp_multiobj.matpower import from_mpc

MARKET = (DATA / "market.m").read_text(encoding="utf-8")
NAMES = ["North", "O'Hare; 50% [A]", "South"]
TABLES = ("bus", "load", "shunt", "ext_grid", "gen", "sgen", "line", "trafo", "dcline", "poly_cost", "pwl_cost")
NEXT_LINE = MARKET.count("\n") + 1


@pytest.fixture(scope="module")
def market():
    return from_mpc(DATA / "market.m")


@pytest.fixture
def read(tmp_path):
    def read(content, name="case.m", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return from_mpc(path, **options)

    return read


def assert_same_net(net, expected):
    assert net.sn_mva == expected.sn_mva
    for table in TABLES:
        pd.testing.assert_frame_equal(net[table], expected[table])


def edited(old, new):
    assert old in MARKET
    return MARKET.replace(old, new, 1)


SPELLINGS = {
    "crlf": MARKET.replace("\n", "\r\n"),
    "cr": MARKET.replace("\n", "\r"),
    "utf-8 bom": MARKET.encode("utf-8-sig"),
    "utf-16": MARKET.encode("utf-16"),
    "utf-16 without bom": MARKET.encode("utf-16-be"),
    "latin-1": edited("Two areas", "Zürich's \x85 réseau").encode("latin-1"),
    "commas": re.sub(r"(?<=[\df])\t", ",", MARKET),
    "commas and spaces": re.sub(r"(?<=[\df])\t", " , ", MARKET),
    "no semicolons": MARKET.replace(";\n", "\n"),
    "rows on one line": MARKET.replace(";\n\t", "; "),
    "continuations": MARKET.replace("\t230\t", " ... it's ] here\n 230 ").replace("= [", "= ...\n["),
    "hash comments": re.sub(r"(?m)^%", "#", MARKET),
    "block comments": edited("\t2\t2\t80.5", "%{\n9 9 ];\n  %{\nit's\n  %}\n9\n%}\n\t2\t2\t80.5"),
    "exponents": edited("80.5", "+.805D+2"),
    "result columns": MARKET.replace("0.9;", "0.9 31.5 0.1 0 0;"),
    "other struct": MARKET.replace("mpc", "grid"),
    "script": "clear; clc\n" + MARKET.split("\n", 1)[1].replace("mpc", "grid"),
    "harmless code": MARKET + "define_constants\nkv = mpc.bus(:, 10)';\nmpc.A = [];\nend\nfunction f\nmpc.bus = 1;\n",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_read_the_same(read, market, spelling):
    assert_same_net(read(SPELLINGS[spelling]), market)


def test_names_areas_and_infinite_limits(market):
    assert market.name == "market"
    assert market.bus.name.tolist() == NAMES
    assert market.bus.zone.tolist() == [1, 1, 2]
    assert market.ext_grid.loc[0, ["min_q_mvar", "max_q_mvar"]].tolist() == [-1e9, 1e9]


def test_dict_reads_the_same_and_is_left_alone(market):
    case = raw_case(DATA / "market.m") | {"bus_name": NAMES}
    case["gen"][0, 3] = 1e300
    before = copy.deepcopy(case)
    assert_same_net(from_mpc(case), market)
    np.testing.assert_equal(case, before)


@pytest.mark.parametrize("struct", ["mpc", "results", None])
def test_mat_file_reads_the_same(tmp_path, market, struct):
    case = raw_case(DATA / "market.m") | {"bus_name": np.array(NAMES, dtype=object)}
    savemat(tmp_path / "case.mat", {struct: case} if struct else case, do_compression=struct == "mpc")
    assert_same_net(from_mpc(str(tmp_path / "case.mat")), market)


def test_mat_file_with_a_wrong_type_code_is_refused(read, tmp_path):
    savemat(tmp_path / "whole.mat", {"baseMVA": 100.0})
    whole, tag_of_one_double = (tmp_path / "whole.mat").read_bytes(), np.uint32([9, 8]).tobytes()
    with pytest.raises(InvalidNet, match="type code 255"):
        read(whole.replace(tag_of_one_double, np.uint32([255, 8]).tobytes()), "case.mat")


def test_nets_share_nothing(market):
    net = from_mpc(DATA / "market.m")
    net.std_types["line"].clear()
    net.user_pf_options["init"] = "dc"
    assert market.std_types["line"]
    assert not market.user_pf_options


def test_version_1_results_are_no_limits(read):
    net = read("""function [base, nodes, gen, branch, areas, gencost] = old
        base = 100;
        nodes = [1 3 0 0 0 0 1 1 0 0 1 1.1 0.9; 2 1 50 0 0 0 1 1 0 0 1 1.1 0.9];
        gen = [1 50 0 30 -30 1 100 1 80 0 0.5 0.7 0 0];
        branch = [1 2 0 0.1 0 60 0 0 0 0 1 50 3 -50 -1];
        areas = [1 1];
        gencost = [2 0 0 2 14 0];
        return;""")
    assert net.line[["min_angle_degree", "max_angle_degree"]].isna().all(axis=None)
    assert net.line.max_s_mva.tolist() == [60]
    assert net.poly_cost.cp1_eur_per_mw.tolist() == [14]


REFUSALS = {
    rf"mpc.bus \(line {NEXT_LINE}\) is set by code": MARKET + "mpc.bus(:, PD) = mpc.bus(:, PD) / 1e3;",
    rf"mpc \(line {NEXT_LINE}\) is set by code": MARKET + "mpc = scale_load(2, mpc);",
    rf"line {NEXT_LINE}: 'if heavy' is not data": MARKET + "if heavy\nmpc.baseMVA = 10;\nend",
    rf"line {NEXT_LINE}: 'clear' is not data": MARKET + "clear",
    rf"mpc.switch \(line {NEXT_LINE}\) holds switches": MARKET + "mpc.switch = [1 2 0 0 1];",
    rf"line {NEXT_LINE}: this block comment is never closed": MARKET + "%{\n",
    r"mpc.baseMVA \(line 4\) is set by code": edited("= 100", "= rand()"),
    r"mpc.baseMVA \(line 4\): must be one positive number": edited("= 100", "= 0"),
    r"mpc.version \(line 3\): is '3'": edited("'2'", "'3'"),
    r"mpc.bus \(line 7\) is set by code": edited("];", "]';"),
    r"mpc.bus row 2 \(line 9\): has 12 columns, but other rows have 13": edited("80.5\t", ""),
    r"mpc.bus row 2 \(line 9\), column 4: '-' is not a plain number": edited("80.5", "90 - 9.5"),
    r"mpc.bus row 2 \(line 10\), column 3: '8_0'": edited("\t2\t2\t80.5", "...\n2 2 8_0"),
    r"mpc.bus row 2 \(line 9\), column 3 \(PD\): nan": edited("80.5", "NaN"),
    r"mpc.bus rows 1 \(line 8\), 2 \(line 9\), column 1 \(BUS_I\)": edited("\t2\t2\t80.5", "1 2 80.5"),
    r"mpc.bus \(line 7\): has 12 columns": MARKET.replace("\t0.9;", ";"),
    r"mpc.gen row 2 \(line 16\), column 1 \(GEN_BUS\): 7 is no bus": edited("\t2\t50", "\t7\t50"),
    r"mpc.branch row 1 \(line 22\), column 4 \(BR_X\)": edited("0.01\t0.1", "0\t0"),
    r"mpc.gencost \(line 27\): has 5 rows": edited("\t2\t0\t0\t3\t0.02\t4\t1\t0\t0\t0;", ""),
    r"mpc.gencost row 2 \(line 29\).* above degree 2": edited("3\t0.05", "4\t0.05"),
    r"mpc.gencost row 2 \(line 29\).* needs more than": edited("3\t0.05", "7\t0.05"),
    r"mpc.gencost row 1 \(line 28\): the powers .* must rise": edited("100\t1200", "10\t1200"),
    r"mpc.dclinecost row 1 \(line 41\): some commas may be decimal": edited("1.5", "1,5"),
    r"line 20: .*mpc.branch.* cut short": MARKET[: MARKET.index("0.04")].replace("\n\n", "\n", 1),
    "it lacks baseMVA, bus, gen, branch": "",
    "neither a text file": b"PK\3\4\0\0\0",
    "version 7.3": b"MATLAB 7.3 MAT-file".ljust(600),
    "no readable MAT-file": b"MATLAB 5.0 MAT-file",
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_files_are_refused_by_name_and_line(read, message):
    with pytest.raises(InvalidNet, match=f"^case.m: .*{message}"):
        read(REFUSALS[message])


@pytest.mark.parametrize("bus", [[[1, 3], [2]], "bus", None, np.ones((2, 13, 2)), np.full((1, 13), 1j)])
def test_bad_dict_is_refused(bus):
    with pytest.raises(InvalidNet, match=r"^bus: "):
        from_mpc(raw_case(DATA / "market.m") | {"bus": bus})


@pytest.mark.parametrize("field", ["A", "N", "reserves.req", "if.map", "softlims.RATE_A.hl_mod", "novelty"])
def test_unmodelled_data_is_refused_by_name_and_line_unless_ignored(read, market, field):
    name, text = field.split(".")[0], f"{MARKET}mpc.{field} = [1 2];"
    with pytest.raises(InvalidNet, match=rf"mpc.{name} \(line {NEXT_LINE}\) holds .*ignore=\['{name}'\]"):
        read(text)
    assert_same_net(read(text, ignore=[name]), market)


def test_one_error_names_every_unread_part(market):
    case = raw_case(DATA / "market.m") | {"bus_name": NAMES, "reserves": {"req": 5}, "N": [1]}
    case["branch"] = np.pad(case["branch"], ((0, 0), (0, 24 - case["branch"].shape[1])))
    case["branch"][1, 23] = 0.5
    with pytest.raises(InvalidNet, match=r"branch row 2: column 24 .*ignore=\['N', 'branch.24', 'reserves'\]"):
        from_mpc(case, ignore="N")
    assert_same_net(from_mpc(case, ignore=["N", "branch.24", "reserves"]), market)


def test_annotations_of_power_models_only_warn_unless_they_are_limits(read):
    text = MARKET + "%column_names% length\nmpc.branch_data = [1; 2];"
    with pytest.warns(UserWarning, match=r"mpc.branch_data \(line \d+\) is left out") as caught:
        read(text)
    assert [Path(warning.filename).name for warning in caught] == [Path(__file__).name]
    with pytest.raises(InvalidNet, match="holds current limits"):
        read(text.replace("% length", "% c_rating_a"))


def test_ignored_fields_are_left_out_quietly(read):
    with warnings.catch_warnings(action="error", category=UserWarning):
        net = read(MARKET + "mpc.busdc = [1 2];\nmpc.A = 1;\nmpc.gencost(1) = 2;", ignore=["busdc", "A", "gencost"])
    assert net.pwl_cost.empty


def test_size_limit(read, tmp_path):
    with pytest.raises(InvalidNet, match="raise max_bytes"):
        read(MARKET, max_bytes=len(MARKET) - 1)
    assert len(read(MARKET, max_bytes=len(MARKET)).bus) == 3
    savemat(tmp_path / "packed.mat", {"bus": np.zeros((10_000, 13))}, do_compression=True)
    with pytest.raises(InvalidNet, match="unpacks to more than 100000 bytes"):
        from_mpc(tmp_path / "packed.mat", max_bytes=100_000)


def test_file_cut_inside_a_matrix_is_refused(read):
    for matrix in re.finditer(r"= \[.*?\]", MARKET, re.DOTALL):
        for end in range(matrix.start(), matrix.end(), 3):
            with pytest.raises(InvalidNet):
                read(MARKET[:end])


def damaged_text(rng):
    pieces = re.split(r"(\s+)", MARKET)
    junk = ["", "0", "-1", "0.5", "1e308", "1e-320", "Inf", "-Inf", "NaN", "...", "%{", "\n", *"[]{}()'\";,=%é\0"]
    for _ in range(rng.randint(1, 4)):
        pieces[rng.randrange(len(pieces))] = rng.choice(junk)
    return "".join(pieces)


def damaged_bytes(rng, data):
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        data[rng.randrange(len(data))] = rng.choice([0, 1, 14, 15, 255, rng.randrange(256)])
    return bytes(data[: rng.choice([len(data), rng.randrange(len(data))])])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_damaged_files_only_raise_invalid_net(read, tmp_path):
    savemat(tmp_path / "whole.mat", {"mpc": raw_case(DATA / "market.m")})
    rng, whole = random.Random(1), (tmp_path / "whole.mat").read_bytes()
    files = [(damaged_text(rng), "case.m") for _ in range(60)]
    files += [(damaged_bytes(rng, whole), "case.mat") for _ in range(40)]
    refused = 0
    for content, name in files:
        try:
            read(content, name)
        except InvalidNet:
            refused += 1
    assert 0 < refused < len(files)
