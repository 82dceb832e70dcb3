"""Write MAT files of version 7.3, in the layout that MATLAB gives them."""

import numpy as np
import pytest
import scipy.sparse as sp


def save_v73(path, variables):
    """Write arrays, sparse matrices, strings, dicts (structs) and lists (cells)."""
    h5py = pytest.importorskip("h5py")
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _put(h5py, file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(124) + b"\x00\x02IM")
    return path


def _put(h5py, group, name, value):
    kind = "double"
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, item in value.items():
            _put(h5py, node, field, item)
    elif isinstance(value, list):
        store = group.file.require_group("#refs#")
        cells = [[_put(h5py, store, str(len(store)), item).ref] for item in value]
        node, kind = group.create_dataset(name, data=cells, dtype=h5py.ref_dtype), "cell"
    elif isinstance(value, str):
        codes = np.frombuffer(value.encode("utf-16-le"), "<u2")
        node, kind = group.create_dataset(name, data=codes[:, None]), "char"
    elif sp.issparse(value):
        matrix, node = sp.csc_array(value), group.create_group(name)
        node.attrs["MATLAB_sparse"] = np.uint64(matrix.shape[0])
        node["jc"] = matrix.indptr.astype(np.uint64)
        if matrix.nnz:
            node["data"], node["ir"] = matrix.data, matrix.indices.astype(np.uint64)
    elif np.size(value) == 0:
        node = group.create_dataset(name, data=np.zeros(2, np.uint64))
        node.attrs["MATLAB_empty"] = np.uint8(1)
    else:
        node = group.create_dataset(name, data=np.atleast_2d(value).T)
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node
