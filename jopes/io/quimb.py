"""quimb's chains, trees and circuits."""

from typing import Any

from jopes.io.network import (
    CYCLIC,
    OPERATOR,
    Labelled,
    as_chain,
    as_tree,
    class_names,
    to_host,
)
from jopes.states.base import State

# Swaps may widen a bond to this, or to twice what it was. Beyond that a tree is cheaper.
_SWAPPED_BOND = 64


def _in_qubit_order(circuit: Any) -> Any:
    """The chain of a CircuitPermMPS swapped into order, or as a tree if that blows a bond up."""
    psi, qubits = circuit.get_psi_unordered(), list(circuit.qubits)
    limit = max(_SWAPPED_BOND, 2 * (psi.max_bond() or 1))
    options = {"cutoff": 1e-14, "cutoff_mode": "rel", "info": {}}
    for qubit in range(len(qubits)):
        for place in range(qubits.index(qubit), qubit, -1):
            psi.swap_sites_with_compress_(place - 1, place, **options)
            qubits[place - 1 : place + 1] = qubit, qubits[place - 1]
            if psi.bond_size(place - 1, place) > limit:
                return circuit.psi
    return psi


def _network(obj: Any) -> Any:
    names = class_names(obj, "quimb")
    if "CircuitPermMPS" in names:
        return _in_qubit_order(obj)
    if "CircuitMPS" in names:
        # Asking a lazy circuit for its state compresses it in place.
        return (obj.copy() if "CircuitMPSLazy" in names else obj).psi
    if "TensorNetworkGenOperator" in names:
        raise ValueError(OPERATOR)
    if "TensorNetworkGenVector" not in names:
        raise TypeError(
            f"quimb's {type(obj).__name__} is not a state with sites; pass a MatrixProductState, "
            "a TensorNetworkGenVector on a tree, a CircuitMPS or a CircuitPermMPS"
        )
    return obj


def convert(obj: Any) -> State:
    network = _network(obj).copy()
    sites = list(network.sites)
    if set(sites) == set(range(len(sites))):
        sites.sort()
    physical = [network.site_ind(site) for site in sites]
    outer = set(network.outer_inds())
    if missing := [site for site, leg in zip(sites, physical, strict=True) if leg not in outer]:
        raise ValueError(f"the network has no open leg for the sites {missing}")
    if spare := sorted(leg for leg in outer - set(physical) if network.ind_size(leg) > 1):
        raise ValueError(f"the open legs {spare} are no sites, so this is not a pure state")
    network.fuse_multibonds_()
    # quimb keeps a power of ten apart, which one tensor alone might not hold.
    share = 10 ** (float(network.exponent) / network.num_tensors)
    tensors = [Labelled(to_host(t.data) * share, t.inds) for t in network.tensors]

    holder = {leg: tensor for tensor in tensors for leg in tensor.legs}
    in_order = [holder[leg] for leg in physical]
    if len(tensors) == len(sites) == len(set(map(id, in_order))):
        if (chain := as_chain(in_order, physical)) is not None:
            return chain
        if getattr(network, "cyclic", False) and network.bond_size(0, len(sites) - 1) > 1:
            raise ValueError(CYCLIC)
    return as_tree(tensors, physical)
