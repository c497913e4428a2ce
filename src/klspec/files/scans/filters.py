"""The filters that an HDF5 dataset was compressed with."""

from __future__ import annotations

import h5py

from klspec.errors import InputError


def require_filters(dataset: h5py.Dataset) -> None:
    """Load LZ4, bitshuffle and the like if the dataset needs them, and name a filter that is still missing."""
    if not _missing(dataset):
        return
    import hdf5plugin  # noqa: F401  (the import registers its filters)

    if not (missing := _missing(dataset)) or not dataset.size:
        return
    try:
        dataset[(0,) * dataset.ndim]  # a writer that lacked an optional filter has skipped it
    except OSError:
        raise InputError(
            f"{dataset.file.filename}: {dataset.name} is compressed with the HDF5 filter {missing[0]}, which is not "
            "installed; name the folder of its plugin in HDF5_PLUGIN_PATH, or save the scan with gzip"
        ) from None


def _missing(dataset: h5py.Dataset) -> list[str]:
    """Return the number, and any name, of each filter that HDF5 cannot find."""
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(index) for index in range(properties.get_nfilters())]
    return [
        f"{number} ({name.decode(errors='replace')})" if name else str(number)
        for number, _, _, name in filters
        if not h5py.h5z.filter_avail(number)
    ]
