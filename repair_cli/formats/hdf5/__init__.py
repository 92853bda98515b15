"""HDF5 files. The HDF5 library crashes or hangs on some damaged ones, so it only ever runs in a child process.

In the caller:   `file` (the tensors), `contiguous` (plain datasets, without the library), `boxes`, `locks`, `child`
In the child:    `server`, `catalogue`, `datasets`, `creation`, `watchdog`; only these may import h5py
In both:         `messages`, `window`, `superblock`
"""
