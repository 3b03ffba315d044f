"""Small nets whose best topology can be worked out by hand."""

import pandapower as pp


def ring(by="line"):
    """Return a ring of 20 kV with 1 MW at the buses 1, 2 and 3. Line 3, from bus 3 back to the slack, is open.

    Line 2 is the longest, so that the losses are least with that open. `by` is the table that has the decisions.
    """
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20.0, min_vm_pu=0.9, max_vm_pu=1.1, geodata=[(0, 0), (1, 0), (1, 1), (0, 1)])
    pp.create_ext_grid(net, 0)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    pp.create_loads(net, [1, 2, 3], 1.0, 0.2)
    pp.create_lines_from_parameters(
        net, [0, 1, 2, 3], [1, 2, 3, 0], [2, 2, 5, 2], 0.4, 0.3, 10, 0.2, max_loading_percent=100.0
    )
    if by == "switch":
        pp.create_switches(net, [0, 1, 2, 3], [0, 1, 2, 3], "l", closed=[True, True, True, False])
        net.switch["optimize"] = True
    else:
        net.line["switchable"] = True
        net.line.loc[3, "in_service"] = False
    return net


def triangle():
    """Return three equal lines, a slack at 10 per MWh, a gen at 50, and 90 MW of load at bus 2.

    The direct line 2 has a limit of 40 MW and takes two thirds of what the slack sends. So the gen must give 30 MW,
    which costs 2100 in all. With that line open, the cost is 900.
    """
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110.0, min_vm_pu=0.9, max_vm_pu=1.1, geodata=[(0, 0), (1, 1), (2, 0)])
    pp.create_ext_grid(net, 0)
    pp.create_gen(net, 2, 0.0, min_p_mw=0.0, max_p_mw=200.0, controllable=True)
    pp.create_poly_cost(net, 0, "ext_grid", 10.0)
    pp.create_poly_cost(net, 0, "gen", 50.0)
    pp.create_load(net, 2, 90.0)
    pp.create_lines_from_parameters(net, [0, 1, 0], [1, 2, 2], 10, 0.01, 0.3, 0, 1.0)
    net.line["max_p_mw"] = [100.0, 100.0, 40.0]
    net.line["switchable"] = True
    return net


def station():
    """Return two busbars with a transformer each, of which one is out of service, and an open coupler between them."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [110.0, 20.0, 20.0], min_vm_pu=0.9, max_vm_pu=1.1, geodata=[(0, 1), (-1, 0), (1, 0)])
    pp.create_ext_grid(net, 0)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    for bus in (1, 2):
        pp.create_transformer(net, 0, bus, "25 MVA 110/20 kV", in_service=bus == 1, max_loading_percent=100.0)
    pp.create_loads(net, [1, 2], 15.0, 3.0)
    pp.create_switch(net, 1, 2, "b", closed=False)
    net.trafo["switchable"], net.switch["optimize"] = [False, True], True
    return net
