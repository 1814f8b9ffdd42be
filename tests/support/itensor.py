"""Write files in ITensor's layout with h5py."""

import itertools

import h5py
import numpy as np

PURIFIER = 200  # indices from this id on are tagged as PastaQ does


PRIME = 1000  # added to an id for each prime


def write_tensor(group, array, ids, sparse):
    group["inds/length"] = array.ndim
    for k, (identity, dim) in enumerate(zip(ids, array.shape, strict=True), start=1):
        index = group.create_group(f"inds/index_{k}")
        primes, own = divmod(identity, PRIME)
        tags = "Purifier,k=1" if own >= PURIFIER else "Link"
        index.update({"id": np.uint64(2**63 + own), "dim": dim, "plev": primes, "tags/tags": tags})
        index["space/dims"] = [1, dim - 1]
    storage = group.create_group("storage")
    storage.attrs["type"] = np.bytes_("BlockSparse{ComplexF64}" if sparse else "Dense{ComplexF64}")
    if not sparse:
        storage["data"] = array.ravel("F")
        return
    data, offsets = [], []
    for numbers in itertools.product([2, 1], repeat=array.ndim):
        block = array[tuple(slice(1) if k == 1 else slice(1, None) for k in numbers)]
        if block.any():
            offsets += [*numbers, len(data)]
            data += list(block.ravel("F"))
    storage.update({"data": data, "offsets": offsets, "ndims": array.ndim})


def write(path, tensors, name="psi", kind="MPS", sparse=False, inner=(100, PURIFIER)):
    with h5py.File(path, "a") as file:
        group = file.create_group(name)
        group.attrs["type"] = np.bytes_(kind)
        group["length"] = len(tensors)
        for site, tensor in enumerate(tensors):
            middle = [first + site for first in inner[: tensor.ndim - 2]]
            ids = np.array([site, *middle, (site + 1) % len(tensors)])[np.array(tensor.shape) > 1]
            order = np.roll(np.arange(len(ids)), site + 1)
            array = tensor.squeeze().transpose(order)
            write_tensor(
                group.create_group(f"{kind}[{site + 1}]"), array, ids[order].tolist(), sparse
            )
    return path
